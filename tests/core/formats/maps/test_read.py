import gzip
import json
import math

import numpy as np
import osmium
import pytest

from spaam_core import InputError, read_roads

NODES = {1: (10.0, 50.0), 2: (10.001, 50.0), 3: (10.002, 50.0), 4: (10.003, 50.0), 5: (10.001, 50.001)}


def osm_xml(ways, nodes=NODES):
    lines = [f'<node id="{key}" version="1" lon="{lon}" lat="{lat}"/>' for key, (lon, lat) in nodes.items()]
    for number, (refs, tags) in enumerate(ways, 1):
        inside = [f'<nd ref="{ref}"/>' for ref in refs] + [f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()]
        lines.append(f'<way id="{number}" version="1">{"".join(inside)}</way>')
    return '<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n' + "\n".join(lines) + "\n</osm>"


def line(coordinates, kind="LineString", **properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": kind, "coordinates": coordinates},
    }


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", "features": features, **members})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "map"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_roads(path, **options)

    return read


def polylines(roads):
    return [
        [tuple(vertex) for vertex in road.tolist()] for road in np.split(roads.vertices, roads.offsets[1:-1])
    ]


def joined(roads, first, second):
    nodes = np.split(roads.node, roads.offsets[1:-1])
    return bool(set(nodes[first]) & set(nodes[second]))


@pytest.mark.parametrize(
    ("tags", "oneway", "first_node", "lanes", "speed_mps"),
    [
        ({}, False, 1, 2, math.nan),
        ({"oneway": "yes", "maxspeed": "36"}, True, 1, 1, 10),
        ({"oneway": "-1", "maxspeed": "30 mph"}, True, 2, 1, 13.4112),
        ({"oneway": "reversible", "lanes": "2;3", "maxspeed": "36;72"}, False, 1, 3, 20),
        ({"junction": "roundabout", "maxspeed": "DE:urban"}, True, 1, 1, math.nan),
        ({"highway": "motorway", "maxspeed": "none"}, True, 1, 2, math.nan),
        ({"highway": "motorway", "oneway": "no", "lanes": "-1"}, False, 1, 2, math.nan),
        ({"highway": "motorway_link", "maxspeed": "50;30 mph"}, False, 1, 2, 50 / 3.6),
        ({"oneway:motor_vehicle": "-1", "maxspeed": "40;30 mph"}, True, 2, 1, 13.4112),
        ({"oneway": "yes", "oneway:vehicle": "-1", "oneway:motorcar": "no"}, False, 1, 2, math.nan),
        ({"oneway": "yes", "oneway:bicycle": "no"}, True, 1, 1, math.nan),
        ({"lanes:forward": "2", "lanes:backward": "1", "maxspeed:forward": "72"}, False, 1, 3, 20),
    ],
)
def test_tags_mean_the_same_in_osm_and_geojson(read, tags, oneway, first_node, lanes, speed_mps):
    tags = {"highway": "residential"} | tags
    for roads in read(osm_xml([([1, 2], tags)])), read(collection(line([NODES[1], NODES[2]], **tags))):
        assert (roads.oneway[0], polylines(roads)[0][0], roads.lanes[0]) == (oneway, NODES[first_node], lanes)
        assert roads.max_speed_mps[0] == pytest.approx(speed_mps, nan_ok=True)


@pytest.mark.parametrize(
    ("tags", "drivable"),
    [
        ({"highway": "footway"}, False),
        ({"highway": "construction"}, False),
        ({"railway": "rail"}, False),
        ({"route": "ferry"}, False),
        ({"highway": "service", "area": "yes"}, False),
        ({"highway": "service", "motor_vehicle": "no"}, False),
        ({"highway": "service", "access": "no", "bus": "yes"}, True),
        ({"highway": "service", "motorcar": "no", "motor_vehicle": "yes"}, True),
        ({"highway": "service", "motorcar": "yes", "motor_vehicle": "no"}, True),
        ({"highway": "service", "motor_vehicle": "no", "vehicle": "yes"}, False),
        ({"highway": "service", "vehicle": "no", "goods": "delivery"}, True),
        ({"highway": "service", "access": "no", "psv": "yes", "bus": "no", "taxi": "no"}, False),
        ({"highway": "service", "access": "private"}, True),
    ],
)
def test_only_drivable_ways_are_kept(read, tags, drivable):
    road = {"highway": "primary"}
    assert len(read(osm_xml([([1, 2], road), ([2, 3], tags)]))) == 1 + drivable
    assert (
        len(read(collection(line([[0, 0], [1, 0]], **road), line([[1, 0], [2, 0]], **tags)))) == 1 + drivable
    )


def test_every_osm_format_gives_the_same_map_and_cuts_ways_at_missing_nodes(read, tmp_path):
    ways = [
        ([99, 1, 2, 98, 3, 4, 97, 5], {"highway": "primary"}),
        ([2, 5], {"highway": "service", "name": "Süd"}),
    ]
    xml = osm_xml(ways)
    (tmp_path / "map.osm").write_text(xml, "utf-8")
    with osmium.SimpleWriter(tmp_path / "map.osm.pbf") as writer:
        for item in osmium.FileProcessor(tmp_path / "map.osm"):
            writer.add(item)
    pbf = (tmp_path / "map.osm.pbf").read_bytes()
    places = {key: {"lon": lon, "lat": lat} for key, (lon, lat) in NODES.items()}
    elements = [{"type": "way", "id": k, "nodes": refs, "tags": tags} for k, (refs, tags) in enumerate(ways)]
    ways_first = elements + [{"type": "node", "id": key, **place} for key, place in places.items()]
    with_geometry = [way | {"geometry": [places.get(ref) for ref in way["nodes"]]} for way in elements]
    for content in (
        xml,
        xml.encode("utf-16"),
        xml.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        xml.replace('id="', 'id="-').replace('ref="', 'ref="-'),
        gzip.compress(xml.encode()),
        pbf,
        gzip.compress(pbf),
        json.dumps({"elements": ways_first}),
        json.dumps({"elements": with_geometry}),
    ):
        roads = read(content)
        assert polylines(roads) == [[NODES[a], NODES[b]] for a, b in ((1, 2), (3, 4), (2, 5))]
        assert roads.lonlat and joined(roads, 0, 2) and not joined(roads, 0, 1)
    with pytest.raises(InputError, match="cut short"):
        read(pbf[:-20])


def test_osm_ways_join_by_node_and_not_by_place(read):
    road = {"highway": "primary"}
    assert not joined(read(osm_xml([([1, 2, 3], road), ([5, 6], road)], NODES | {6: NODES[2]})), 0, 1)


def test_a_geojson_bridge_joins_at_its_ends_but_not_the_road_below(read):
    below, above = line([[-9, 0], [0, 0], [9, 0]]), [[0, -9], [0, 0], [0, 9]]
    assert joined(read(collection(below, line(above))), 0, 1)
    roads = read(collection(below, line(above, bridge="yes"), line([[0, 9], [0, 20]])))
    assert not joined(roads, 0, 1) and joined(roads, 1, 2)
    halves = read(collection(below, line(above[:2], layer=1), line(above[1:], layer=1)))
    assert not joined(halves, 0, 1) and joined(halves, 1, 2)
    assert joined(
        read(collection(below, line(above[:2], bridge=True), line(above[1::-1], bridge=True))), 0, 1
    )


def test_geojson_as_gis_programs_write_it(read):
    cut = [[[179.9, 0, 5], [180, 0, 5]], [[-180, 0, 5], [-179.9, 0, 5], [-179.9, 0, 5]]]
    features = (
        line(cut, "MultiLineString", ONEWAY=True, lanes=["2", "3"]),
        line([[1, 1], [2, 2]], fclass="primary", oneway="T", maxspeed=0),
        line([[3, 3], [4, 4]], highway="primary", other_tags='"oneway"=>"yes","lanes"=>"4"'),
        line([1, 1], "Point"),
        {"type": "Feature", "properties": None, "geometry": None},
    )
    for content in (
        collection(*features),
        "\n".join(map(json.dumps, features)),
        collection(*features).encode("utf-16"),
    ):
        roads = read(content)
        assert np.diff(roads.offsets).tolist() == [2, 2, 2, 2] and joined(roads, 0, 1)
        assert roads.oneway.all() and roads.lanes.tolist() == [3, 3, 1, 4]
        assert polylines(roads)[2] == [(2, 2), (1, 1)] and roads.lonlat is None


def test_a_projected_map_is_converted_only_on_request(read):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    content = collection(line([[500_000, 0], [500_100, 0]]), crs=crs)
    assert read(content).lonlat is False
    assert read(content, to_lonlat=True).vertices[0] == pytest.approx((9, 0))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("frame,x,y\n", "not a map"),
        ("<gpx/>", "<gpx>"),
        ("<osm><node", "not valid XML"),
        ('<osm>\n<node id="1" lon="200" lat="0"/></osm>', "line 2.*not on Earth"),
        ('{"features": [\n', "line 2.*not valid JSON"),
        ('{"elements": [], "remark": "runtime error: timed out"}', "unfinished"),
        (osm_xml([([1, 2], {"highway": "primary"})], {}), "none of their nodes"),
        (collection(), "no drivable roads"),
        (collection(line([1, 2])), r"features\[0\]"),
        (collection(line([[1, 2], [math.nan, 3]])), "no place on Earth"),
        (gzip.compress(collection().encode())[:-9], "cut short"),
    ],
)
def test_an_unusable_map_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_route_number_does_not_hide_a_road(read):
    assert len(read(collection(line([[0, 0], [1, 0]], name="Main St", route="SR 4")))) == 1
