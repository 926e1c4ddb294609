from ncmad.coding import buffers


def test_a_buffer_is_reused_only_after_its_last_view_dies():
    view = buffers.table(100, 1280)[3:, 5:]
    address = view.ctypes.data
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data != address
    del view
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data == address
