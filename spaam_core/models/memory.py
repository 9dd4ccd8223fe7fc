"""What the default method keeps in a snapshot."""

import numpy as np

from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.models import flow, places
from spaam_core.models.cells import make_cells
from spaam_core.models.motion import Dynamics, first_sight, resumed, save
from spaam_core.models.world import World
from spaam_core.runtime.kernels import scan


def memory_of(world: World) -> Arrays:
    """Squares with little evidence are kept too: on quiet streets they are all that is known."""
    buffer = world.buffer
    final = slice(buffer.first_open)
    sites, motion = buffer["site"], buffer["motion"][final]
    open_looks = len(np.unique(buffer.frame_starts())) - 1
    # A stream is saved as its weight, its velocity, and its variances along and across.
    streams = world.flow.records.view(np.float32).reshape(-1, 5, flow.STREAMS)
    square, stream = np.nonzero(streams[:, 0] > 0)
    known = np.flatnonzero(world.places.records["detections"] > 0)
    return {
        "look": sites["look"][final],
        "seen": motion[:, 0].astype(np.uint8),
        "velocity": motion[:, 3:5].astype(np.float16),
        "heading": motion[:, 5:7].astype(np.float16),
        "looks": np.array([world.newest_look - open_looks, world.fresh_look, world.looks_learnt]),
        "jump": world.registrar.jump,
        "flow_squares": world.flow.keys[square],
        "flow_streams": np.clip(streams[square, :, stream], -6e4, 6e4).astype(np.float16),
        "place_squares": world.places.keys[known],
        "place_counts": world.places.records[known].view(np.float32).reshape(-1, 2),
        **{
            f"sensor_{name}": np.array([mean.value, mean.weight]) for name, mean in vars(world.sensor).items()
        },
    }


def recall(world: World, memory: Arrays) -> None:
    buffer = world.buffer
    sites = buffer["site"]
    if "look" in memory:
        _recall_models(world, memory)
        look, seen, velocity, heading = (memory[name] for name in ("look", "seen", "velocity", "heading"))
    else:  # Another method wrote the snapshot.
        look, seen, world.newest_look = buffer["frame"], buffer["length"], buffer.frames_received - 1
        heading = velocity = smooth(buffer.trellis, np.arange(len(buffer)))[1]
    sites["x"], sites["y"] = buffer["position"].T
    sites["t"], sites["look"], sites["restless"] = buffer["time"], look, 1.0
    world.newest_t = float(buffer["time"].max(initial=-np.inf))
    world.snap(0)
    world.appraise(0, len(buffer), 0.0)
    kinematics = np.hstack([velocity, heading]).astype(np.float64)
    _resume_filters(world.scene.dynamics, seen.astype(np.int64), kinematics, buffer["motion"])


def _recall_models(world: World, memory: Arrays) -> None:
    newest, fresh, world.looks_learnt = memory["looks"].tolist()
    world.newest_look, world.fresh_look, world.registrar.jump = (
        int(newest),
        int(min(fresh, newest + 1)),
        memory["jump"],
    )
    for name, mean in vars(world.sensor).items():
        mean.value, mean.weight = memory.get(f"sensor_{name}", np.array([mean.value, mean.weight])).tolist()
    keys, first, square = np.unique(memory["flow_squares"], return_index=True, return_inverse=True)
    streams = np.zeros((len(keys), 5, flow.STREAMS), np.float32)
    streams[square, :, np.arange(len(square)) - first[square]] = memory["flow_streams"]
    world.flow = make_cells(flow.SIDE_M, flow.FLOW, keys, streams.reshape(-1).view(flow.FLOW))
    counts = memory["place_counts"].reshape(-1).view(places.PLACE)
    world.places = make_cells(places.SIDE_M, places.PLACE, memory["place_squares"], counts)


@scan
def _resume_filters(dynamics: Dynamics, seen: Ints, kinematics: Floats, motion: Floats) -> None:
    for row in range(len(seen)):
        vx, vy, ux, uy = kinematics[row, 0], kinematics[row, 1], kinematics[row, 2], kinematics[row, 3]
        save(motion, row, first_sight() if seen[row] < 2 else resumed(dynamics, seen[row], vx, vy, ux, uy))
