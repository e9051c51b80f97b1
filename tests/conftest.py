import functools
import os
import pickle
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import cloudpickle
import pytest
from filelock import FileLock
from hypothesis import settings

import safe_envs
import shield
from shield.certification import cache
from shield.certification.certify import certify

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share their fixtures, and so a worker, unless they name a group."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session")
def shared_certify(_cache_folder):
    """`shield.certify`, with each result kept for all workers. Only the first call warns."""

    def shared(problem, **options):
        if not (path := cache._path_for(safe_envs.load(problem), options)):
            return certify(problem, **options)
        path = _cache_folder / f"{path.stem}.pickle"
        with FileLock(f"{path}.lock"):
            if path.exists():
                return pickle.loads(path.read_bytes())
            certificate = certify(problem, **options)
            path.write_bytes(cloudpickle.dumps(certificate))
            return certificate

    return shared


@pytest.fixture(scope="session")
def certified(shared_certify):
    """As `shared_certify`, and one object for the same arguments. They must be hashable."""
    return functools.cache(shared_certify)


@pytest.fixture
def sharing(shared_certify, monkeypatch):
    """For code that certifies by itself, such as the manual's."""

    def without_defaults(problem, **options):
        defaults = certify.__kwdefaults__
        own = {name: each for name, each in options.items() if each is not defaults.get(name)}
        return shared_certify(problem, **own)

    monkeypatch.setattr(shield, "certify", without_defaults)
    monkeypatch.setattr(cache, "certify", without_defaults)


@pytest.fixture(scope="session", autouse=True)
def _cache_folder(tmp_path_factory):
    """One for all workers. No test reads or writes the user's own cache."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "certificates"
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SAFE_ENVS_CACHE", str(folder))
        yield folder


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A shell's background job starts with Ctrl-C ignored, and some tests send it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
