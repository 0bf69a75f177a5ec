"""Two ranks that join by the environment, as under torchrun, of which one is slow and then dies."""

import os
import socket
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch.distributed import distributed_c10d

from recon.errors import ReconError
from recon.runtime import processes

# Stands for torch's 30 minutes.
DEFAULT_S = 1


def work():
    distributed_c10d.default_pg_timeout = timedelta(seconds=DEFAULT_S)
    with processes.across_ranks("cpu"):
        assert processes.agreed(lambda: time.sleep(2 * DEFAULT_S) or "prepared") == "prepared"
        if processes.leads():
            os._exit(9)
        with pytest.raises(ReconError, match="one of its processes has died"):
            processes.summed(torch.ones(1))


@pytest.mark.slow
def test_a_rank_outwaits_torchs_default_and_still_notices_a_death():
    with socket.create_server(("127.0.0.1", 0)) as free:
        job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "WORLD_SIZE": "2"}
    job["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command, root = [sys.executable, "-m", "tests.runtime.test_processes"], Path(__file__).parents[2]
    ranks = [subprocess.Popen(command, cwd=root, env=os.environ | job | {"RANK": rank}) for rank in "01"]
    try:
        assert [each.wait(200) for each in ranks] == [9, 0]
    finally:
        for each in ranks:
            each.kill()


if __name__ == "__main__":
    work()
