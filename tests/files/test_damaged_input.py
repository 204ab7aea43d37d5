"""Whatever is done to a file, a reader succeeds or raises InputError."""

import copy
import gzip
import io
import json
import tarfile
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ns3lora_alloc as lora
from ns3lora_alloc.files.network_tables import read_allocation, read_network_tables
from tests.files import samples
from tests.files.test_tables import SAVED

FRAMES = samples.usual_frames()[5:10]
LINES = samples.json_lines(FRAMES).encode()
PIECES = [
    b"",
    b"\0",
    b"\xff",
    b"\n",
    b"\r",
    b'"',
    b",",
    b";",
    b"{",
    b"}",
    b"[",
    b"]",
    b"-",
    b"9" * 30,
    b"e999",
    b"nan",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([0, 0, 1, 1, 5, 60, 10**6]),
        st.sampled_from(PIECES) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=4,
)
ODD_VALUES = st.sampled_from(
    [None, True, "", "x", "\ud800", "\0", "9" * 2000, -1, 0, 7.5, 2**70, 1e308, [], {}, [[]], [1]]
)


def damaged(content, edits):
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content = content[:at] + inserted + content[at + removed :]
    return content


def archives():
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.json"), LINES)
    with tarfile.open(fileobj=tarred, mode="w") as archive:
        (entry := tarfile.TarInfo("a.json")).size = len(LINES)
        archive.addfile(entry, io.BytesIO(LINES))
    return zipped.getvalue(), tarred.getvalue()[:3000], gzip.compress(LINES, mtime=0)


LOGS = [
    *(samples.json_lines(FRAMES, shape).encode() for shape in samples.JSON_FORMATS),
    json.dumps([samples.chirpstack_v4(frame) for frame in FRAMES], indent=1).encode(),
    samples.csv_text(FRAMES).encode(),
    b"Time;DevEUI;Seq;DR;RSSI_a;RSSI_b\n02/03/2024 10:00;d;1;5;-90,5;0\n02/03/2024 1:10 PM;d;2;5;0;-99\n",
    *archives(),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


def import_and_build(folder, content):
    """An import that succeeds must account for every record, and must give a scenario that can be used."""
    try:
        result = samples.imported(folder, content)
    except lora.InputError:
        return
    assert result.report["records"] == result.report["uplinks"] + sum(result.report["skipped"].values())
    assert lora.build_network(result.scenario).current.sf.size == result.report["devices"]


@settings(max_examples=40)
@given(st.sampled_from(LOGS), EDITS)
def test_logs_with_damaged_bytes(folder, log, edits):
    import_and_build(folder, damaged(log, edits))


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key])


@settings(max_examples=20)
@given(st.sampled_from(samples.JSON_FORMATS), ODD_VALUES)
def test_logs_with_an_odd_value_in_every_field(folder, shape, odd):
    records = []
    for index in range(len(list(places(shape(FRAMES[0]))))):
        records.append(record := shape(FRAMES[0]))
        holder, key = list(places(record))[index]
        holder[key] = copy.deepcopy(odd)
    import_and_build(folder, samples.json_lines(records, dict))


@settings(max_examples=150)
@given(st.sampled_from(sorted(SAVED)), EDITS)
def test_tables_with_damaged_bytes(folder, name, edits):
    content = SAVED[name] if isinstance(SAVED[name], bytes) else SAVED[name].encode()
    (folder / "table").write_bytes(damaged(content, edits))
    with suppress(lora.InputError):
        gateways = read_network_tables(folder / "table", None, None).gateways
        assert gateways["gateway_id"].is_unique
        assert gateways["lat"].between(-90, 90).all()


@settings(max_examples=60)
@given(EDITS)
def test_allocations_links_and_scenarios_with_damaged_bytes(folder, edits):
    readers = {
        b"id,sf,bw,channels\na,7,125000,868100000 868300000\nb,9,125,868.5\n": read_allocation,
        b"device_id,gateway_id,path_loss_db\na,g,120.5\nb,g,99\n": lambda path: read_network_tables(
            None, None, path
        ),
        b'seed = 1\n[devices]\nfile = "a.csv"\nperiod_s = 60\n': lora.load_scenario,
    }
    for content, read in readers.items():
        (folder / "file").write_bytes(damaged(content, edits))
        try:
            read(folder / "file")
        except lora.InputError as error:
            assert str(folder / "file") in str(error)
