"""`ncmad sweep`: its CSV file, resuming, a cluster, and live points."""

import csv
import json
import signal
import statistics

import pytest

import ncmad as library
from ncmad.measure.live import LiveRun, run_live
from support.commands import command, command_json
from support.processes import ROOT, TIMEOUT, eventually, ncmad
from support.sampling import ALL_CASES

GRID = "--channel lc2-04 --snr 10 -k 20,300 --scheme lc,rs --decoder bp-ge,inactivation --trials 8"
VIRTUAL = "--live --virtual-time --channel lc2-04 --slot-time 1ms --message-size 2kB --messages 20"
LOADS = *VIRTUAL.split(), "--load=0.2,1.5", "--trials=3"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    ncmad("sweep", *GRID.split(), "--out", path := tmp_path_factory.mktemp("sweep") / "whole.csv")
    return path


@pytest.fixture(scope="module")
def virtual(tmp_path_factory):
    ncmad("sweep", *LOADS, "--out", path := tmp_path_factory.mktemp("sweep") / "virtual.csv")
    return path


def test_each_row_is_the_simulation_that_it_names(whole):
    found = rows(whole)
    assert len(found) == 12
    assert {(row["seed"], row["version"]) for row in found} == {("0", library.__version__)}
    assert {row["edition"] for row in found} == {"2"}
    for row in found:
        if row["scheme"] == "rs" and row["k"] == "300":
            assert "only 255" in row["skipped"]
        elif row["channel"] == "lc2-04":
            result = library.simulate(
                library.load_channel("lc2-04"), int(row["k"]), trials=8, scheme=row["scheme"],
                decoder=row["decoder"] or "inactivation",
            )  # fmt: skip
            assert float(row["efficiency"]) == pytest.approx(result["efficiency"]["mean"])


def test_a_torn_file_resumes_to_the_same_results(whole, tmp_path):
    (path := tmp_path / "torn.csv").write_bytes(whole.read_bytes()[:-300])
    assert 0 < command_json("sweep", *GRID.split(), "--out", path, "--jobs", 1)["ran"] < 4
    assert path.read_bytes() == whole.read_bytes()
    assert command_json("sweep", *GRID.split(), "--out", path, "--jobs", 1)["ran"] == 0


def test_a_released_file_goes_on_in_its_own_edition(tmp_path):
    released = ROOT / "tests/stored/v1/sweep.csv"
    (path := tmp_path / "old.csv").write_bytes(released.read_bytes()[:-20])
    command("sweep", "--channel=lc2-04", "-k=16,32", "--trials=5", "--jobs=1", "--out", path)
    (kept, again), (first, second) = rows(path), rows(released)
    assert kept.items() >= first.items() and kept["edition"] == again["edition"] == "1"
    assert all(again[key] == second[key] for key in ("slots", "bound_slots"))
    # Which packets are inactivated is the decoder's choice, and no part of the code.
    assert float(again["inactivations"]) == pytest.approx(float(second["inactivations"]), rel=0.05)


def test_the_stored_sample_of_format_2_resumes_and_a_later_edition_is_refused(tmp_path):
    text = (ROOT / "tests/stored/sweep-2.csv").read_text()
    words = "sweep", "--channel=lc2-04", "-k=16,32", "--trials=5", "--out", tmp_path / "s.csv"
    words[-1].write_text(text)
    assert command_json(*words)["ran"] == 0
    words[-1].write_text(text.replace(",,2,0.", ",,9,0."))
    assert "row 1 is damaged, or from a later version" in command(*words, status=2)


def test_an_interruption_keeps_the_finished_points(daemons, tmp_path):
    words = "sweep", "--channel", "lc2-04", "--trials", 400, "--out", (path := tmp_path / "s.csv")
    process = daemons.start(*words, "-k", "8,30000")
    eventually(lambda: path.exists() and rows(path))
    process.send_signal(signal.SIGINT)
    assert process.wait(TIMEOUT) == 1
    assert command_json(*words, "-k", "8,9", "--jobs=1")["ran"] == 1


def test_a_dask_cluster_gives_identical_results(whole, virtual, tmp_path):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with LocalCluster(n_workers=2 if ALL_CASES else 1, threads_per_worker=2, **settings) as cluster:
        address = cluster.scheduler_address
        command("sweep", *GRID.split(), "--scheduler", address, "--out", tmp_path / "cluster.csv")
        command("sweep", *LOADS, "--scheduler", address, "--out", tmp_path / "virtual.csv")
    assert (tmp_path / "cluster.csv").read_bytes() == whole.read_bytes()
    assert (tmp_path / "virtual.csv").read_bytes() == virtual.read_bytes()


def test_a_virtual_point_pools_the_runs_that_it_names(virtual):
    light, heavy = rows(virtual)
    settings = {"channel": "lc2-04", "slot_time": 0.001, "message_size": 2000, "messages": 20}
    runs = [
        run_live(LiveRun(virtual_time=True, message_rate=64, seed=seed, **settings))
        for seed in range(3)
    ]
    means = [run["message_delay"]["mean"] for run in runs]
    half = 4.303 * statistics.stdev(means) / 3**0.5  # Student's, with two degrees of freedom
    mean, high = float(light["delay_mean"]), float(light["delay_mean_high"])
    assert mean == pytest.approx(statistics.mean(means), rel=1e-3)
    # Three trials widen it by about 11/7 for skewness, and by a slot for what they missed.
    assert 11 / 7 * half <= high - mean <= 1.65 * half + 0.001
    offered = statistics.harmonic_mean([run["offered_load"] for run in runs])
    assert float(light["offered_load"]) == pytest.approx(offered)
    assert (light["mode"], light["overloaded"], heavy["overloaded"]) == ("virtual", "0", "1")


def test_virtual_points_resume_on_one_core_and_do_not_stand_for_real_ones(virtual, tmp_path):
    (path := tmp_path / "torn.csv").write_bytes(virtual.read_bytes()[:-30])
    assert command_json("sweep", *LOADS, "--jobs=1", "--out", path)["ran"] == 1
    assert path.read_bytes() == virtual.read_bytes()
    words = "sweep", "--live", "--channel=erasure", "--size=20kB", "--trials=1", "--out", path
    assert [
        command_json(*words, *more)["ran"] for more in (["--virtual-time", "--jobs=1"], [])
    ] == [1, 1]
    assert [bool(row["goodput"]) for row in rows(path)[2:]] == [False, True]


def test_a_virtual_point_that_cannot_run_is_skipped_and_the_next_one_runs(tmp_path):
    (tmp_path / "code").write_text(json.dumps({"degrees": {"A": {1: 0.2, 2: 0.5, 5: 0.3}}}))
    words = "--live", "--virtual-time", "--channel=lc2-04,erasure", "--size=9kB", "--code=code"
    command("sweep", *words, "--trials=2", "--jobs=1", "--out=s.csv", cwd=tmp_path)
    skipped, ran = rows(tmp_path / "s.csv")
    assert "source B" in skipped["skipped"] and float(ran["slots"]) > 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [("--virtual-time", "needs --live"), ("--live --scheduler=127.0.0.1:1", "not real processes")],
)
def test_modes_that_do_not_go_together(tmp_path, words, cause):
    given = "sweep", "--channel=lc2-04", "--out", tmp_path / "s.csv"
    assert cause in command(*given, *words.split(), status=2)


def test_live_points_offer_the_load_that_they_name(tmp_path):
    words = "--live", "--channel=lc2-04", "--slot-time=1ms", "--load=0.4", "--messages=40"
    command("sweep", *words, "--out", tmp_path / "live.csv")
    [row] = rows(tmp_path / "live.csv")
    assert row["mode"] == "live" and float(row["throughput"]) > 0.1
    assert 0.008 < float(row["delay_p50"]) <= float(row["delay_p99"])  # a message is 8 packets
    assert 0.009 < float(row["delay_bound"]) < float(row["delay_mean"])


def test_live_points_name_the_edition_that_ran_and_resume(tmp_path):
    words = "sweep", "--live", "--channel=erasure", "--size=20kB", "--decoder=bp-ge,inactivation"
    assert [command_json(*words, "--out", tmp_path / "s.csv")["ran"] for _ in range(2)] == [2, 0]
    assert [row["edition"] for row in rows(tmp_path / "s.csv")] == ["1", "2"]


def test_codes_are_an_axis_and_an_edited_one_is_another(tmp_path):
    def write(name, degrees):
        (tmp_path / name).write_text(json.dumps({"degrees": {"A": degrees}}))

    write("a", {1: 0.2, 2: 0.5, 5: 0.3}), write("b", {1: 1})
    words = "sweep", "--channel=erasure,lc2-04", "-k=30", "--trials=4", "--code=a,b", "--out=s.csv"
    assert command_json(*words, "--jobs=1", cwd=tmp_path)["ran"] == 4
    found, channel = rows(tmp_path / "s.csv"), library.load_channel("erasure")
    assert ["source B" in row["skipped"] for row in found] == [True, True, False, False]
    for row in found[2:]:
        result = library.simulate(
            channel, 30, trials=4, code=library.load_code(tmp_path / row["code"])
        )
        assert float(row["slots"]) == result["slots"]["mean"]
        assert float(row["capacity"]) == pytest.approx(channel.beta)
    assert found[2]["slots"] != found[3]["slots"]
    write("b", {1: 0.5, 3: 0.5})
    assert command_json(*words, "--jobs=1", cwd=tmp_path)["ran"] == 2


def test_a_name_is_not_a_formula_and_another_file_is_not_overwritten(tmp_path):
    command("channel", "show", "lc2-04", "--out", tmp_path / "=1+1")
    words = "sweep", "--channel", "=1+1", "-k", 4, "--trials", 2, "--jobs=1", "--out"
    assert [command_json(*words, "s.csv", cwd=tmp_path)["ran"] for _ in range(2)] == [1, 0]
    assert rows(tmp_path / "s.csv")[0]["channel"] == "'=1+1"
    (other := tmp_path / "other.csv").write_text("my,data\n")
    assert "columns differ" in command(*words, other, status=2, cwd=tmp_path)
    assert other.read_text() == "my,data\n"
