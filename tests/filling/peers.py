"""Real tables with cells hidden, the errors there, and the peers: a forest, and EASE."""

import numpy as np
import pandas as pd
import scipy.sparse

from binno_jax.datasets import online_retail

MIXED = "athletes", "auto", "chile", "credit", "houses", "penguins", "salaries"


def hidden_fifth(folder, name, seed=0):
    """The whole table without its free text, and which cells to hide."""
    whole = pd.read_csv(folder / "mixed" / f"{name}.csv").drop(columns="name", errors="ignore")
    if name == "auto":
        whole["origin"] = whole["origin"].astype("category")
    return whole, (np.random.default_rng(seed).random(whole.shape) < 0.2) & whole.notna()


def errors(filled, whole, hidden):
    """The numbers' root mean square miss in standard deviations, and the share of wrong levels."""
    numbers = whole.select_dtypes("number").columns
    levels = whole.columns.difference(numbers)
    misses = ((filled[numbers] - whole[numbers]) / whole[numbers].std()).to_numpy(float)
    wrong = filled[levels].to_numpy(object) != whole[levels].to_numpy(object)
    return np.sqrt(np.mean(misses[hidden[numbers]] ** 2)), wrong[hidden[levels]].mean()


def by_forest(table, trees=50, rounds=3):
    """The scheme of missForest (Stekhoven and Bühlmann 2012)."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    numbers = table.select_dtypes("number")
    out = table.fillna(numbers.mean()).fillna(table.mode().iloc[0])
    for name in [*table.isna().sum().sort_values().index] * rounds:
        if (holes := table[name].isna()).any():
            others = pd.get_dummies(out.drop(columns=name)).to_numpy(float)
            kind = RandomForestRegressor if name in numbers else RandomForestClassifier
            forest = kind(trees, max_features="sqrt", random_state=0)
            forest.fit(others[~holes], out.loc[~holes, name])
            out.loc[holes, name] = forest.predict(others[holes])
    return out


def retail(folder):
    return split(online_retail(folder / "online-retail.csv.gz", shape=None).matrix.T > 0)


def split(picks):
    """Sparse zeros and ones without a fifth of each row's; and those, as a dense mask."""
    order = np.where(picks, np.random.default_rng(0).random(picks.shape), 2)
    hidden = order.argsort(1).argsort(1) < picks.sum(1, keepdims=True) // 5
    return scipy.sparse.csr_array(picks & ~hidden, dtype=np.float32), hidden


def ndcg(top, hidden):
    worth, counts = 1 / np.log2(2 + np.arange(top.shape[1])), hidden.sum(1)
    gains = np.take_along_axis(hidden, top, 1) @ worth
    return np.mean((gains / worth.cumsum()[counts.clip(1, len(worth)) - 1])[counts > 0])


def by_ease(picks, ridge):
    """Each row's ten best columns (Steck 2019)."""
    inverse = np.linalg.inv(
        (picks.T @ picks).toarray() + ridge * np.eye(picks.shape[1], dtype="f4")
    )
    worse = picks @ (inverse / np.diag(inverse))
    return np.argsort(np.where(picks.toarray(), np.inf, worse))[:, :10]
