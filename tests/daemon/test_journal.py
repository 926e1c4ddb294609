from ncmad.daemon.journal import Journal


def test_a_journal_survives_a_torn_line(tmp_path):
    (path := tmp_path / "journal").write_text('{"version": 1}\n{"n": 1}\n{"n"')
    Journal(path).append([{"n": 2}])
    assert list(Journal(path).read()) == [{"n": 1}, {"n": 2}]
