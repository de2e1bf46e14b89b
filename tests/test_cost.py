import numpy as np
import pytest

import fasttn


def test_the_papers_counts_worked_by_hand():
    # N = 3, I = 10, R = 2: the sum is 100 * 2**3 + 1000 * 2**2.
    assert fasttn.paper_cost(3, 10, 2) == 9 * 4800 + 81 * 80 + 9 * 4000
    assert fasttn.paper_cost(3, 10, 2, cores_only=True) == 3 * 4800 + 3 * 1600 + 27 * 80
    assert fasttn.paper_cost(np.int64(20), np.int64(10), np.int64(5)) > 2**64


@pytest.mark.parametrize("route", ["direct", "explicit"])
def test_a_matrix_costs_two_products_with_the_data(route):
    cost = fasttn.plan_cost((3000, 2000), {(0, 1): 4}, route=route, cores_only=True)
    assert cost.route == route
    assert cost.flops == pytest.approx(2 * (2 * 3000 * 2000 * 4), rel=0.01)
    assert cost.bytes == pytest.approx(2 * 3000 * 2000 * 8, rel=0.02)


def test_the_direct_route_is_chosen_and_holds_less():
    shape, ranks = (20,) * 4, fasttn.full(4, 3)
    auto, direct, explicit = (
        fasttn.plan_cost(shape, ranks, route=route) for route in ("auto", "direct", "explicit")
    )
    assert auto == direct
    assert 3 * direct.flops < explicit.flops
    assert direct.peak_bytes < 3 * 20**4 * 8 < explicit.peak_bytes
    assert fasttn.plan_cost(shape, ranks, cores_only=True).flops < direct.flops


def test_the_dtype_scales_the_cost():
    double, single = (fasttn.plan_cost((8, 9, 7), {(0, 2): 3}, dtype=t) for t in ("f8", "f4"))
    assert (single.flops, 2 * single.bytes) == (double.flops, double.bytes)
    assert fasttn.plan_cost((8, 9, 7), {(0, 2): 3}, dtype=complex).flops == 4 * double.flops


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="rank"):
        fasttn.paper_cost(3, 10, 0)
    with pytest.raises(ValueError, match="shape"):
        fasttn.plan_cost((3, 0), {})
    with pytest.raises(ValueError, match="route"):
        fasttn.plan_cost((3, 3), {}, route="best")
    with pytest.raises(TypeError, match="dtype"):
        fasttn.plan_cost((3, 3), {}, dtype=str)
