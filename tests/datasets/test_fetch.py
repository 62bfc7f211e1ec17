import gzip
import hashlib
import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from binno_jax.datasets import online_retail, traffic_clips

CSV = b"StockCode,Quantity,UnitPrice,CustomerID\n" + b"A,1,2.5,7\n" * 100
GZIP = gzip.compress(CSV, mtime=0)


def quantity(server, **options):
    return round(np.expm1(online_retail(shape=None, url=server.url, **options).matrix.item()))


def test_a_download_happens_once_and_then_serves_offline(server, cache, monkeypatch):
    server.reply(GZIP)
    assert quantity(server) == quantity(server) == 100
    monkeypatch.setenv("BINNO_OFFLINE", "1")
    assert quantity(server) == 100
    assert server.requests == 1
    assert [file.read_bytes() for file in cache.iterdir()] == [GZIP]


def test_each_address_has_its_own_cached_file(server):
    server.reply(CSV)
    assert quantity(server) == 100
    server.url += "-mirror"
    server.reply(CSV + b"A,5,2.5,7\n")
    assert quantity(server) == 105


@pytest.mark.parametrize(
    ("body", "options", "cause"),
    [
        (CSV[:-20], {"length": len(CSV)}, "IncompleteRead"),
        (GZIP[:-10], {"length": None}, "cannot read"),
        (b"\n<!DOCTYPE html><p>Sign in</p>", {}, "cannot read"),
        (b"", {}, "cannot read"),
        (b"a,b\n1,2\n", {}, "StockCode"),
        (b"gone", {"status": 404}, "404"),
        (CSV[:-20], {"length": len(CSV), "stall": True}, "timed out"),
    ],
    ids=["cut", "cut-gzip", "html", "empty", "other-table", "404", "stalled"],
)
def test_a_bad_reply_is_never_cached(server, cache, body, options, cause):
    server.reply(body, **options)
    with pytest.raises(FileNotFoundError, match=cause):
        quantity(server, timeout=0.3 if "stall" in options else 10)
    assert list(cache.iterdir()) == []
    server.reply(CSV)
    assert quantity(server) == 100


@pytest.mark.parametrize("body", [CSV.replace(b"A,1", b"A,9", 1), CSV[:-20]])
def test_a_download_that_was_altered_or_cut_is_refused_by_its_hash(server, cache, body):
    server.reply(body, length=None)
    with pytest.raises(FileNotFoundError, match="does not match"):
        quantity(server, sha256=hashlib.sha256(CSV).hexdigest())
    assert list(cache.iterdir()) == []
    server.reply(CSV)
    assert quantity(server, sha256=hashlib.sha256(CSV).hexdigest()) == 100


def test_the_traffic_database_is_cached_only_when_whole(server, cache):
    cells, file = np.empty((1, 2), object), io.BytesIO()
    cells[0, 0] = cells[0, 1] = np.full((48, 48, 3), 7, np.uint8)
    scipy.io.savemat(file, {"imgdb": cells})
    server.reply(file.getvalue()[:-500], length=None)
    with pytest.raises(FileNotFoundError, match="truncated"):
        traffic_clips(url=server.url)
    assert list(cache.iterdir()) == []
    server.reply(file.getvalue())
    assert len(traffic_clips(url=server.url)) == len(traffic_clips(url=server.url)) == 2
    assert server.requests == 2


@pytest.mark.parametrize("switch", [False, True])
@pytest.mark.parametrize(
    ("loader", "name"),
    [(online_retail, "Online Retail.xlsx"), (traffic_clips, "traffic_patches.mat")],
)
def test_offline_the_message_says_what_to_fetch(server, monkeypatch, loader, name, switch):
    if switch:
        monkeypatch.setenv("BINNO_OFFLINE", "1")
    else:
        server.close()
    with pytest.raises(FileNotFoundError) as raised:
        loader(url=server.url)
    for advice in (server.url, f"{loader.__name__}('{name}')", "BINNO_DATA"):
        assert advice in str(raised.value)
    assert ("BINNO_OFFLINE" in str(raised.value)) == switch
    assert server.requests == 0


def test_the_data_folder_comes_before_a_download(server, tmp_path, monkeypatch):
    (tmp_path / "online-retail.csv.gz").write_bytes(GZIP)
    monkeypatch.setenv("BINNO_DATA", str(tmp_path))
    assert quantity(server) == 100
    assert server.requests == 0


def test_a_wrong_path_is_not_replaced_by_a_download(server, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no such file.*typo\.csv"):
        online_retail(tmp_path / "typo.csv", url=server.url)
    assert server.requests == 0


def test_importing_loads_no_optional_package():
    code = "import sys, binno_jax.datasets; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "python_calamine", "h5py", "av", "PIL"} & set(loaded)
