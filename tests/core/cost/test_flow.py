import numpy as np

from spaam_core import Frame
from spaam_core.cost.flow import FlowTerm, consult
from spaam_core.ground.cells import find
from tests.core.traffic import film, straight, term_of, tracker_after


def test_flow_is_learnt_where_traffic_passes():
    vehicles = {f"v{k}": straight((-55.0 * k - k * k % 17, 5), (20, 0)) for k in range(15)}
    # The first detection fixes the tracker's origin.
    flow = term_of(
        tracker_after([Frame(-1, -1, [(0, 0)]), *film(vehicles, np.arange(0, 50, 0.8))]), FlowTerm
    ).flow
    square = flow.records.view(np.recarray)[find(flow, 105.0, 5.0)]
    weight, density, likeness = consult(FlowTerm.parameters, square, 20.0, 0.0, 0.3)
    assert weight > 5 and likeness > 0.9
    for aliased in ((32.0, 0.0), (-20.0, 0.0)):
        assert consult(FlowTerm.parameters, square, *aliased, 0.3)[1] < 0.01 * density
    assert (
        consult(
            FlowTerm.parameters, flow.records.view(np.recarray)[find(flow, 105.0, 300.0)], 20.0, 0.0, 0.3
        )[0]
        == 0
    )
