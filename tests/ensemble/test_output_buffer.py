from nsfd_core.compiler.records import address
from nsfd_core.ensemble.output_buffer import new_output


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    first = new_output(1000, 5, 1000)
    place, view = address(first), first[3, :, 7]
    view[:] = 1
    del first
    second = new_output(1000, 5, 1000)
    second[:] = 2
    assert address(second) != place and (view == 1).all()
    del view
    assert address(new_output(5000, 1, 1000)) == place
