"""`python -m tests.released.record` makes this folder's data again, with the release's code from git."""

import tempfile
from pathlib import Path

from baselines import release
from baselines.peers.fresh import in_fresh_process
from tests.released import runs

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(runs.record, Path(__file__).parent, library=release.extract(Path(folder)))
