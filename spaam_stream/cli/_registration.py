"""Says in words how a file's traffic lies on its map, for `spaam track` and `spaam inspect`."""

from collections.abc import Mapping


def describe(sensor: Mapping[str, float]) -> str:
    """One sentence from the figures of `Tracker.sensor`, which must have been given a map."""
    if "map_share" not in sensor:
        return "too little traffic drives on the map to fit it; tracked as without a map"
    if "map_east_m" not in sensor:
        return (
            f"no sure fit, with {sensor['map_share']:.0%} of the moving traffic on the roads; "
            "tracked as without a map"
        )
    east_m, north_m = sensor["map_east_m"], sensor["map_north_m"]
    parts = [
        f"{abs(east_m):.1f} m {'east' if east_m >= 0 else 'west'}",
        f"{abs(north_m):.1f} m {'north' if north_m >= 0 else 'south'}",
        f"a turn of {sensor['map_rotation_deg']:+.2f}°",
        f"a scale of {sensor['map_scale']:.4f}",
    ]
    if sensor["map_field_m"] >= 1.0:
        parts.append(f"a field of {sensor['map_field_m']:.1f} m")
    points = "are moved onto the map" if sensor["map_moved"] else "keep the feed's coordinates"
    return (
        f"a correction of {', '.join(parts)} (± {sensor['map_uncertainty_m']:.1f} m) puts "
        f"{sensor['map_share']:.0%} of the moving traffic on the roads; points {points}"
    )
