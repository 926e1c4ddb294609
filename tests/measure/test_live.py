"""`ncmad run`, with real processes."""

import json
import os
import signal
from pathlib import Path

import pytest

from ncmad import load_channel
from support.commands import command, live_json
from support.processes import ROOT, arrived, eventually, is_running, ncmad, ncmad_json, random_file
from support.sampling import in_soak, sampled

PAPER_CHANNELS = [f"lc2-{n:02}" for n in range(1, 11)] + [f"lc3-{n:02}" for n in range(1, 6)]


def real_paths(folder, count):
    tree = folder / "tree"
    random_file(tree / "deep/er/naïve name.bin", 70_000)
    random_file(tree / "empty file", 0)
    random_file(tree / "run.sh", 1).chmod(0o755)
    (tree / "empty folder").mkdir()
    more = [random_file(folder / f"file-{n}", 30_000 * n) for n in range(count)]
    return [tree, Path("/bin/ls"), ROOT / "LICENSE", *more][:count]


def delivers(folder, paths, *words, run=ncmad_json, **settings):
    result = run("run", *paths, "--out", folder / "out", *words, **settings)
    assert all(
        arrived(folder / "out", *pair) for pair in zip(result["sources"], paths, strict=True)
    )
    assert sorted(os.listdir(folder / "out")) == list(result["sources"])
    assert result["ok"] and 0 < result["efficiency"] == result["bound_slots"] / result["slots"] <= 1
    return result


@pytest.mark.parametrize("sources", [in_soak(1), in_soak(2), 3, in_soak(4), in_soak(8)])
def test_real_files_on_the_channel_that_it_picks(tmp_path, sources):
    delivers(tmp_path, real_paths(tmp_path, sources))
    assert os.access(tmp_path / "out/A/tree/run.sh", os.X_OK)


@pytest.mark.parametrize("channel", sampled(PAPER_CHANNELS, 6))
def test_the_papers_channels(tmp_path, channel):
    paths = real_paths(tmp_path, len(load_channel(channel).sources))
    delivers(tmp_path, paths, "--channel", channel, run=live_json)


@pytest.mark.parametrize("order", sampled([3, 4, 8, 16, 251, 256], 5))
def test_larger_fields(tmp_path, order):
    (channel := tmp_path / "channel.toml").write_text(
        f'sources = ["A", "B", "C"]\nfield = {order}\n[outcomes]\n"A" = 0.1\n"2*B" = 0.1\n'
        f'"A+{order - 1}*C" = 0.3\n"A+2*B+C, {order - 1}*B+C" = 0.4\n"none" = 0.1\n'
    )
    delivers(tmp_path, real_paths(tmp_path, 3), "--channel", channel, run=live_json)


@pytest.mark.parametrize("sizes", [(0, 1, 1279, 1281), (20479, 20480, 20481, 3_000_000), (0,)])
def test_awkward_sizes(tmp_path, sizes):
    paths = [random_file(tmp_path / f"f{size}", size) for size in sizes]
    live_json("run", *paths, "-k", 16 if len(sizes) < 4 or sizes[0] == 0 else 256, cwd=tmp_path)
    assert all(arrived(tmp_path / "received", *pair) for pair in zip("ABCD", paths, strict=False))


@pytest.mark.parametrize("decoder", sampled(["bp-sub", "bp-bp", "bp-ge"], 3))
def test_equal_contents_with_the_papers_decoders(tmp_path, decoder):
    paths = [random_file(tmp_path / "same", 2_000_000)] * 3
    assert delivers(tmp_path, paths, "--decoder", decoder, run=live_json)["efficiency"] > 0.7


def test_the_portable_kernels_without_offload(tmp_path):
    env = os.environ | {"NCMAD_KERNEL": "portable", "NCMAD_OFFLOAD": "0"}
    paths = [random_file(tmp_path / name, 8_000_000) for name in "ab"]
    result = delivers(tmp_path, paths, "--record", record := tmp_path / "record", env=env)
    lines = map(json.loads, record.read_text().splitlines())
    totals = {line["daemon"]: line for line in lines if "outputs" in line}
    # Not the efficiency itself: slots go on without a source that a busy host stops for a second.
    assert result["bound_slots"] > 0.98 * totals["phy"]["outputs"]
    assert totals["sink"]["outputs"] > 0.99 * totals["phy"]["outputs"]


def test_generated_data_and_the_json_keys(tmp_path):
    result = ncmad_json("run", "--size", "1MB", cwd=tmp_path)
    assert result["sources"]["B"]["bytes"] == 10**6 and result["packet_size"] == 1280
    assert result["goodput"] == pytest.approx(2 * 10**6 / result["seconds"])
    assert result["seconds"] == max(source["delay"] for source in result["sources"].values())
    assert list(tmp_path.iterdir()) == []


def test_delay_on_a_clock_is_slots_times_slot_time():
    result = ncmad_json("run", "--size", "3MB", "--slot-time", "1ms")
    assert result["seconds"] == pytest.approx(result["slots"] * 0.001, rel=0.05)


def test_standard_input(tmp_path):
    ncmad("run", "-", "--out", tmp_path, input=b"piped\0bytes")
    assert (tmp_path / "A/stdin").read_bytes() == b"piped\0bytes"


def test_a_channel_that_cannot_carry_a_source_is_refused(tmp_path):
    (channel := tmp_path / "c.toml").write_text('sources = ["A", "B"]\n[outcomes]\nA = 1')
    assert "source B can never be decoded" in command("run", "--channel", channel, status=2)


@pytest.mark.parametrize(
    ("victim", "number"),
    [
        (None, signal.SIGINT),
        (None, signal.SIGKILL),
        in_soak(0, signal.SIGKILL),
        (3, signal.SIGKILL),
    ],
)
def test_no_process_is_left_behind(daemons, victim, number):
    run = daemons.start("run", "--slot-time", "1s", "--size", "1MB", env={"TMPDIR": daemons.folder})
    listing = Path(f"/proc/{run.pid}/task/{run.pid}/children")
    eventually(lambda: len(listing.read_text().split()) == 4)
    children = list(map(int, listing.read_text().split()))
    os.kill(run.pid if victim is None else children[victim], number)
    assert run.wait(30) == (-number if (victim, number) == (None, signal.SIGKILL) else 1)
    assert victim is None or "was killed by SIGKILL" in run.log()
    eventually(lambda: not any(map(is_running, children)))


def test_names_print_in_an_ascii_locale(tmp_path):
    (path := tmp_path / "c.toml").write_text('sources = ["Ä"]\n[outcomes]\n"Ä" = 1\n', "utf-8")
    assert "\\xc4" in ncmad("analyze", "--channel", path, env={"PYTHONIOENCODING": "ascii"})
