import time

from support.processes import arrived, eventually, random_file


def test_a_watched_folder_sends_complete_files_once(daemons, tmp_path):
    sink = daemons.sink()
    phy, watched = daemons.phy(sink.address).address, tmp_path / "watched"
    first = random_file(watched / "first", 50_000)
    words = "--watch", watched, "--settle", "100ms"
    with (watched / "slow").open("wb", 0) as slow:
        slow.write(b"one half, ")
        agent = daemons.source("A", phy, *words)
        eventually(lambda: "delivered first" in agent.log())
        time.sleep(0.6)
        assert not (daemons.out / "A/slow").exists()
        slow.write(b"and the other")
    eventually(lambda: "delivered slow" in agent.log())
    assert arrived(daemons.out, "A", first) and arrived(daemons.out, "A", watched / "slow")
    agent.terminate()
    assert daemons.result(agent)["ok"]
    (daemons.out / "A/first").unlink()
    agent = daemons.source("A", phy, *words)
    random_file(watched / "sub/later", 10)
    eventually(lambda: arrived(daemons.out, "A", watched / "sub"))
    assert not (daemons.out / "A/first").exists()
