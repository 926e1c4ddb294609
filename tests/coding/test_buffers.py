from ncmad.coding import buffers


def test_tables_start_on_a_cache_line_and_do_not_overlap():
    tables = [buffers.table(rows, 333) for rows in (1, 2, 3, 50, 400, 400, 7000)]
    for value, table in enumerate(tables):
        table[:] = value
    for value, table in enumerate(tables):
        assert table.ctypes.data % 64 == 0 and (table == value).all()


def test_a_buffer_is_reused_only_after_its_last_view_dies():
    view = buffers.table(100, 1280)[3:, 5:]
    address = view.ctypes.data
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data != address
    del view
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data == address
