from support.processes import ncmad


def test_keys(tmp_path):
    ncmad("keygen", key := tmp_path / "key", umask=0)
    assert key.stat().st_mode & 0o777 == 0o600
    assert "already exists" in ncmad("keygen", key, status=2)
    assert "--insecure" in ncmad("sink", "--listen", "0.0.0.0:0", "--out", tmp_path, status=2)
