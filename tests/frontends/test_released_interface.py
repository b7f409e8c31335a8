import pytest

from released import assert_kept, released_in

FRONTS = "jmsf", "jmsf.numpy"  # `jmsf.torch` is tested where PyTorch is installed


@pytest.mark.parametrize(("front", "name"), [(f, name) for f in FRONTS for name in released_in(f)])
def test_a_released_name_keeps_its_arguments_and_members(front, name):
    assert_kept(front, name)
