import shield
from tests.shield.stored.regenerate import add_missing, path_of


def test_regenerating_only_adds(tmp_path):
    (tmp_path / "old.npz").write_bytes(b"released")
    certificate = shield.load(path_of("tube"))
    assert add_missing(tmp_path, {"old": certificate, "new": certificate}) == ["new"]
    assert (tmp_path / "old.npz").read_bytes() == b"released"
    assert shield.load(tmp_path / "new.npz").method == "tube"
