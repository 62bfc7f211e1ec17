import numpy as np
import pandas as pd

from binno_jax.datasets import planted

TABLE = (
    pd.DataFrame(planted(3, shape=(60, 20), density=0.6).matrix)
    .add_prefix("c")
    .rename("r{}".format)
)


def test_a_file_of_training_rows_gets_their_codes_whatever_its_column_order(run_cli):
    TABLE.to_csv("all.csv")
    TABLE.iloc[5:12, ::-1].to_csv("some.csv")
    assert run_cli("factorize", "all.csv", "-r", 3, "-o", "fit", "--json").json["rank"] == 3
    assert run_cli("apply", "fit", "some.csv", "-o", "new", "--json").json["rank"] == 3
    codes, own = (pd.read_csv(f"{folder}/x.csv", index_col=0) for folder in ("new", "fit"))
    pd.testing.assert_frame_equal(codes, own.iloc[5:12], atol=1e-5)

    assert run_cli("apply", "fit", "some.csv", "-o", "fit", "--overwrite").error
    assert np.array_equal(pd.read_csv("fit/x.csv", index_col=0), own)
    assert run_cli("apply", "fit/fit.npz", "some.csv", "-o", "fit", "--overwrite").error
    TABLE.drop(columns="c3").to_csv("fewer.csv")
    assert "such as 'c3'" in run_cli("apply", "fit", "fewer.csv").error
