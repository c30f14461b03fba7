import csv
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from filelock import FileLock

from tests.support import COMMAND, mentions, numbers_in, snapshot, write
from vptori_cli import open_run
from vptori_cli.runs.store.tables import cell
from vptori_cli.runs.store.writer import writing

BASE = "map: {name: standard-vp}\nomega: {farey: ll}\nkeep: last\n"
FOUR = BASE + "grid: {n_max: 200}\nsweep:\n  omega.farey: [ll, rrl]\n  map.parameters.b: [-0.5, 1]\n"


def summary(folder):
    with Path(folder, "summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def results(folder):
    return [{key: value for key, value in row.items() if key != "run"} for row in summary(folder)]


def kill_a_writer(folder, process):
    """Kill the first process that is seen to have saved a few tori in the folder."""
    while process.poll() is None:
        for journal in Path(folder).glob("*.h5.journal"):
            markers = list(journal.glob("writer@*"))
            if markers and len(list(journal.glob("*.h5"))) > 2:
                return os.kill(int(markers[0].name.split("@")[2]), signal.SIGKILL)
        time.sleep(0.005)
    pytest.fail("the sweep ended before a worker could be killed")


@pytest.fixture(scope="module")
def expected(shared_folder):
    """The folder of an undisturbed sweep, which is computed once for all the workers."""
    folder = shared_folder / "sweep"
    finished = shared_folder / "sweep.finished"
    with FileLock(shared_folder / "sweep.filelock"):
        if not finished.exists():
            folder.mkdir(exist_ok=True)
            spec = write(FOUR, folder / "four.yaml")
            subprocess.run([*COMMAND, "sweep", spec, "-o", folder], check=True, capture_output=True)
            finished.touch()
    return folder


def test_names_columns_and_a_second_run(cli, expected):
    rows = summary(expected)
    assert list(rows[0])[:9] == [
        "omega.farey",
        "map.parameters.b",
        "run",
        "status",
        "last_eps",
        "eps_cr",
        "lower",
        "upper",
        "beta",
    ]
    assert [Path(row["run"]).name for row in rows] == ["ll_b=-0.5.h5", "ll_b=1.h5", "rrl_b=-0.5.h5", "rrl_b=1.h5"]
    assert rows[0]["map.parameters.b"] == "-0.5"
    assert float(rows[1]["lower"]) < 0.025804 < float(rows[1]["upper"])
    times = [Path(row["run"]).stat().st_mtime_ns for row in rows]
    messages = cli("sweep", expected / "four.yaml", "-o", expected).stderr
    assert [4, 0] in map(numbers_in, messages.splitlines())  # the cases, and those that are left to run
    assert (summary(expected), [Path(row["run"]).stat().st_mtime_ns for row in rows]) == (rows, times)


@pytest.mark.parametrize("options", [[], ["--against", "omega"]])
def test_plot_critical(cli, expected, options):
    for index, source in enumerate([[expected], sorted(expected.glob("*.h5"))]):
        cli("plot", "critical", *source, *options, "-o", f"{index}.svg")
        assert ("most robust: rrl" if options else "farey = rrl") in Path(f"{index}.svg").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_killed_process_costs_nothing(expected):
    process = subprocess.Popen([*COMMAND, "sweep", write(FOUR), "-o", "out", "--jobs", "2"], stderr=subprocess.DEVNULL)
    kill_a_writer("out", process)
    assert process.wait() == 0
    assert results("out") == results(expected)


@pytest.mark.slow
def test_an_interrupted_sweep_leaves_no_process_and_resumes(cli, expected):
    process = psutil.Popen([*COMMAND, "sweep", write(FOUR), "-o", "out"], stderr=subprocess.PIPE, text=True)
    while "[1/4" not in process.stderr.readline():
        assert process.poll() is None
    children = process.children()
    process.terminate()
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 143
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 10)[1])
    assert "pending" in [row["status"] for row in summary("out")]
    cli("sweep", "spec.yaml", "-o", "out")
    assert results("out") == results(expected)


def test_a_failed_case_costs_no_other(cli):
    spec = write(BASE + "epsilon: {stop: 0.001}\nsweep: {map.parameters.gamma: [0.6, 1e300]}\n")
    cli("sweep", spec, status=3)
    assert [(row["status"], bool(row["note"])) for row in summary("runs/spec")] == [
        ("complete", True),
        ("failed", True),
    ]


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("omega.farey: [ll, lx]", "spec.yaml:5 omega.farey lx"),
        ("map.parameters.bb: [1]", "spec.yaml:5 map.parameters.bb b"),
        ("omega.farey: [ll, LL]", "sweep.omega.farey ll.h5"),
        ("omega.farey: {level: 99}", "sweep 1,000,000"),
        ("map.parameters.b: {from: 0, to: 1}", "sweep.map.parameters.b.count"),
        ("output: [../a, b]", "sweep.output"),
    ],
)
def test_the_whole_sweep_is_checked_first(cli, block, message):
    spec = write(f"{BASE}sweep:\n  {block}\n")
    before = snapshot()
    assert mentions(cli("sweep", spec, status=2).stderr, message)
    assert snapshot() == before


def test_text_stays_text(cli):
    write(cli("systems", "standard-vp").stdout, "=map.yaml")
    Path("deep").mkdir()
    spec = write(
        "map: {file: x}\nomega: {farey: ll}\nsweep:\n  map.file: [../=map.yaml]\n"
        "  map.parameters.b: [1/2, -1/2, +1-2]\n  epsilon.stop: {from: -0.001, to: 0.001, count: 3}\n",
        "deep/spec.yaml",
    )
    cases = cli.json("sweep", spec, "-o", "out", "--dry-run")["cases"]
    assert not Path("out").exists()
    assert len({case["run"] for case in cases}) == 9
    assert all(Path(case["run"]).parent == Path("out") for case in cases)
    assert [case["epsilon.stop"] for case in cases[:3]] == ["-0.001", "0", "0.001"]
    assert [case["map.parameters.b"] for case in cases[::3]] == ["0.5", "-0.5", "-1"]
    texts = ["=1+1", "-1/2", "+1-2", "@x", "\t=1", "-1.5e-3", -2.0, None]
    assert list(map(cell, texts)) == ["'=1+1", "'-1/2", "'+1-2", "'@x", "'=1", "-1.5e-3", "-2.0", ""]


def test_a_greek_key_has_its_spelt_column_too(cli):
    (row,) = cli.json("sweep", write(BASE + "sweep: {map.parameters.β: [3/2]}\n"), "--dry-run")["cases"]
    assert (next(iter(row)), row["map.parameters.beta"], row["map.parameters.β"]) == (
        "map.parameters.beta",
        "1.5",
        "1.5",
    )


@pytest.mark.slow
def test_a_case_waits_for_another_writer(cli):
    spec = write(BASE + "epsilon: {stop: 0.001}\nsweep: {omega.farey: [ll, rrl]}\n")
    with writing(Path("out/ll.h5")):
        process = subprocess.Popen([*COMMAND, "sweep", spec, "-o", "out", "-j", "2"], stderr=subprocess.PIPE, text=True)
        while not mentions(line := process.stderr.readline(), "rrl.h5 complete"):
            assert line
        time.sleep(0.5)
        assert summary("out")[0]["status"] == "pending"
    process.communicate()
    assert [row["status"] for row in summary("out")] == ["complete"] * 2


@pytest.mark.slow
def test_few_files_stay_open_for_each_job():
    spec = write(BASE + "epsilon: {stop: 0}\nsweep: {omega.farey: {level: 5}}\n")
    subprocess.run(
        [*COMMAND, "sweep", spec, "-o", "out", "--jobs", "8"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48)),
        capture_output=True,
    )
    assert [row["status"] for row in summary("out")] == ["complete"] * 8


@pytest.fixture
def cluster(tmp_path):
    """A scheduler on loopback, and two workers that are processes of their own."""
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--nthreads=1"]
        command += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", f"--local-directory={tmp_path / 'dask'}"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with Client(local) as client:
                client.wait_for_workers(2, timeout=120)
                yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_dask_with_a_worker_killed_gives_the_local_results(cluster, expected):
    arguments = ["sweep", write(FOUR), "-o", "out", "--scheduler", cluster.scheduler.address]
    process = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL)
    kill_a_writer("out", process)
    assert process.wait(200) == 0
    assert len(cluster.nthreads()) == 1
    assert results("out") == results(expected)


@pytest.mark.slow
def test_workers_that_cannot_see_the_folder(cli, cluster):
    def hide_tokens():
        import os

        exists = os.path.exists
        os.path.exists = sys.modules["genericpath"].exists = lambda path: ".vptori-" not in str(path) and exists(path)

    cluster.run(hide_tokens)
    result = cli("sweep", write(FOUR), "-o", "out", "--scheduler", cluster.scheduler.address, status=2)
    assert mentions(result.stderr, f"{Path.cwd().name} shared -o")  # The nearest existing parent of `out`.
    assert not Path("out").exists()


@pytest.mark.slow
def test_stopping_a_sweep_stops_its_cases_on_the_cluster(cluster):
    spec = write(BASE + "sweep: {omega.farey: [ll]}\n")
    arguments = ["sweep", spec, "-o", "out", "--scheduler", cluster.scheduler.address]
    process = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL)
    while not list(Path("out").glob("ll.h5.journal/*.h5")):
        assert process.poll() is None
        time.sleep(0.005)
    process.terminate()
    assert process.wait() == 143
    while Path("out/ll.h5.journal").exists():
        time.sleep(0.05)
    assert open_run("out/ll.h5").status == "unfinished"


def test_a_worker_with_another_version(cli, cluster):
    cluster.run(exec, "import vptori_cli.core.version as v; v.__version__ = '0.0.1'", {})
    result = cli("sweep", write(FOUR), "-o", "out", "--scheduler", cluster.scheduler.address, status=2)
    assert mentions(result.stderr, "0.0.1")


@pytest.mark.slow
def test_a_scan_on_the_cluster_gives_the_local_rows(cli, cluster):
    spec = write("map: {name: standard-vp, parameters: {delta: -0.4}}\n")
    common = ["scan", spec, "--random=1500", "--within=z=-0.5:0.5", "--line=eps=0.005:0.02:3", "--max-length=4000"]
    remote = ["--scheduler", cluster.scheduler.address]
    for options in (["--length=1000"], ["--length=2000", "--until=abs(z) > 0.6", "--line=b=0.5:1:2"]):
        assert cli(*common, *options, *remote, "--json").stdout == cli(*common, *options, "--json").stdout
    assert all(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert mentions(cli(*common, "--until=log(z) > 1", *remote, status=2).stderr, "log(z)")
