import json
import shutil
import socket

import psutil
import pytest

from fermloop.sweep import cluster as clustering
from fermloop.sweep.cluster import ClusterPool, Unreachable
from tests.fermloop.sweep.study import Cluster, Study, await_gone, counts
from tests.processes import alive, until


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path / "cluster")
    yield cluster
    cluster.close()


def test_a_cluster_gives_the_same_numbers_and_outlasts_its_losses(
    cluster, study, finished, start, tmp_path
):
    """One story, since a cluster is slow to start."""
    scheduler = cluster.start("scheduler", "--port", "0")
    until(lambda: cluster.file.exists() and cluster.file.read_text().endswith("}"), "a scheduler")
    workers = [cluster.start_worker() for _ in range(2)]
    on_cluster = ("--scheduler", json.loads(cluster.file.read_text())["address"])

    # Both workers are in the midst of a member when one is killed. The user's files are gone.
    study.hold.touch()
    run = start(*study.arguments, *on_cluster, command="sweep")
    until((run.folder / "sweep.sqlite").exists, "the sweep to begin")
    shutil.rmtree(study.project)
    held = study.await_held(2)
    assert {psutil.Process(pid).ppid() for pid in held} == {worker.pid for worker in workers}
    workers[0].kill()
    until(lambda: sum(map(alive, held)) == 1, "the killed worker's member to end")
    study.hold.unlink()
    assert run.process.wait(60) == 0, run.output
    assert (run.folder / "members.csv").read_text() == (finished[1] / "members.csv").read_text()
    assert len(study.begun()) > 8
    assert not (run.folder / "files").exists()

    # A sweep that is killed does not leave its member running on the cluster.
    again = Study(tmp_path / "again")
    again.hold.touch()
    run = start(*again.arguments, *on_cluster, command="sweep")
    held = again.await_held(1)
    run.process.kill()
    await_gone(held)
    assert alive(workers[1].pid)

    # The loss of the scheduler fails no member.
    so_far = len(again.await_held(1))
    run = start(*again.arguments, *on_cluster, command="sweep")
    again.await_held(so_far + 1)
    scheduler.kill()
    assert run.process.wait(60) == 1, run.output
    assert "the connection to the scheduler was lost" in run.output
    assert "Traceback" not in run.output
    assert counts(run.folder)["failed"] == 0


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr(clustering, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(Unreachable, match="cannot reach a Dask scheduler"):
            ClusterPool(f"tcp://127.0.0.1:{deaf.getsockname()[1]}", {}, 1.0)
    with pytest.raises(Unreachable, match="is no address"):
        ClusterPool("", {}, 1.0)
