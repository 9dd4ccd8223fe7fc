"""What can be checked of the container files without an engine or a cluster."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import kubernetes_validate
import pytest
import yaml

from spaam_stream.alerts import parse_rules, read_rules
from spaam_stream.cli import main
from spaam_stream.settings.config import load_config

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kubernetes" / "kustomization.yaml").read_text())
IMAGE_VARIABLES = dict(re.findall(r"(SPAAM_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))


def in_checkout(path):
    return path.replace("/etc/spaam", str(DEPLOY / "config"))


def listening_at(arguments, variables):
    """The host and port of `spaam ARGUMENTS` in the image. A wrong flag or variable raises."""
    config = load_config(DEPLOY / "config" / "spaam.toml", environ=IMAGE_VARIABLES | variables)
    command = main.get_command(click.Context(main), arguments[0])
    flags = command.make_context(arguments[0], [in_checkout(each) for each in arguments[1:]]).params
    (option,) = (each for each in command.params if each.name in ("port", "metrics_port"))
    port = flags.get("port") or int(re.search(r"default: (\d+)", option.help)[1])
    assert "metrics_port" not in config.given  # which would hold for every command alike
    return flags.get("host", config.service.metrics_host), port


def test_compose_follows_its_schema_and_mounts_files_that_exist():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)
    mounts = [volume.split(":")[0] for service in COMPOSE.values() for volume in service["volumes"]]
    assert [path for path in mounts if path.startswith(".") and not (DEPLOY / path).exists()] == []
    assert {port.split(":")[0] for each in COMPOSE.values() for port in each.get("ports", [])} == {
        "127.0.0.1"
    }


@pytest.mark.parametrize("name", ["service", "alerts", "archive", "viewer"])
def test_compose_starts_spaam_where_it_looks_for_it(name):
    service = COMPOSE[name]
    host, port = listening_at(service["command"], service["environment"])
    assert host == "0.0.0.0"
    assert f":{port}/" in service["healthcheck"]["test"][-1]
    advertised = COMPOSE["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{service['environment']['SPAAM_BOOTSTRAP_SERVERS']}" in advertised


def test_compose_sends_cot_only_when_asked_and_has_no_address_of_its_own():
    assert COMPOSE["cot"]["profiles"] == ["cot"]
    assert COMPOSE["cot"]["command"] == ["cot", "--to", "${COT_TO:-}"]
    flags = main.get_command(click.Context(main), "cot").params
    assert {flag.envvar for flag in flags} - {None} <= COMPOSE["cot"]["environment"].keys()


def test_the_rules_that_are_deployed_can_be_read():
    *_, config_map = yaml.safe_load_all((DEPLOY / "kubernetes" / "alerts.yaml").read_text())
    (rule,) = read_rules(DEPLOY / "config" / "rules.geojson")
    assert parse_rules(json.loads(config_map["data"]["rules.geojson"])) == [rule]


def test_prometheus_scrapes_composes_service_and_consumers():
    (job,) = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())["scrape_configs"]
    assert {lookup["names"][0]: lookup["port"] for lookup in job["dns_sd_configs"]} == {
        name: listening_at(COMPOSE[name]["command"], COMPOSE[name]["environment"])[1]
        for name in ("service", "alerts", "archive")
    }


@pytest.mark.parametrize("file", KUSTOMIZATION["resources"])
def test_kubernetes_manifests_follow_their_schemas_and_probe_where_spaam_listens(file):
    deployment, service, *others = yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text())
    for resource in (deployment, service, *others):
        kubernetes_validate.validate(resource, "1.37", strict=True)
    pod = deployment["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    (port,) = container["ports"]
    variables = dict(literal.split("=") for literal in KUSTOMIZATION["configMapGenerator"][0]["literals"])
    assert listening_at(container["args"], variables) == ("0.0.0.0", port["containerPort"])
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert (
            container[probe]["httpGet"]["port"] == port["name"] == service["spec"]["ports"][0]["targetPort"]
        )
    assert service["spec"]["selector"] == pod["metadata"]["labels"]


@pytest.mark.parametrize(("cache", "copied"), [("cache/kernels", True), ("spaam/kernels", False)])
def test_the_entrypoint_copies_the_kernels_or_says_that_it_cannot(tmp_path, cache, copied):
    shutil.copy(DEPLOY / "entrypoint.sh", tmp_path)
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels" / "one.nbi").touch()
    (tmp_path / "spaam").symlink_to(shutil.which("echo"))  # a file, so no folder can be made in it
    variables = {"PATH": f"{tmp_path}:{os.defpath}", "NUMBA_CACHE_DIR": str(tmp_path / cache)}
    done = subprocess.run(
        [tmp_path / "entrypoint.sh", "serve"], env=variables, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "serve\n")
    assert (tmp_path / cache / "one.nbi").exists() == copied == ("not writable" not in done.stderr)
