import json

from spaam_core import read_roads


def test_geojson_names_keep_their_spelling_and_their_roads(tmp_path):
    given = [{"NAME": " Via Ugo Bassi "}, {"name": "Steps", "highway": "steps"}, {"name": None, "ref": "A1"}]
    given += [{"name": ["Elm St", "Oak St"]}, {"tags": {"name": "<b>Οδός</b>"}}, {}]
    lines = [{"type": "LineString", "coordinates": [[0, k], [500, k]]} for k in range(len(given))]
    features = [{"properties": tags, "geometry": line} for tags, line in zip(given, lines, strict=True)]
    (file := tmp_path / "roads.geojson").write_text(json.dumps({"features": features}))
    assert read_roads(file).names == ("Via Ugo Bassi", "A1", "Elm St / Oak St", "<b>Οδός</b>", "")


def test_both_halves_of_a_way_that_the_extract_cuts_have_its_name(tmp_path):
    nodes = "".join(f'<node id="{k}" lon="9.00{k}" lat="45"/>' for k in (1, 2, 4, 5))
    way = "".join(f'<nd ref="{k}"/>' for k in range(1, 6))
    tags = '<tag k="highway" v="primary"/><tag k="name" v="Ring &amp; Road"/>'
    (file := tmp_path / "map.osm").write_text(f'<osm>{nodes}<way id="1">{way}{tags}</way></osm>')
    assert read_roads(file).names == ("Ring & Road",) * 2
