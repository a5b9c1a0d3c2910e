"""One run gives the same steps in every format, and harmful files are refused."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
from mcap.writer import CompressionType, Writer
from scipy.io import savemat

from tests.cart_logs import (
    NAMES,
    read,
    simulate,
    table,
    write_bag,
    write_hdf5,
    write_minari,
    write_parquet,
)
from wassprop_gym.logs.formats import table as limits
from wassprop_gym.logs.layout import BLOCK_ROWS

RUN = simulate(episodes=12, length=20)
COLUMNS = {"episode": RUN.episode, **RUN.columns}
MATRIX = np.column_stack(list(COLUMNS.values()))
TEXT = table(COLUMNS).encode()
D4RL = {
    "observations": RUN.states,
    "actions": RUN.actions,
    "rewards": RUN.time**2,
    "terminals": RUN.last & (RUN.episode % 2 == 0),
    "timeouts": RUN.last & (RUN.episode % 2 == 1),
}
PLAIN = {"state": RUN.states, "action": RUN.actions}
BAG = {"states": "/cart/state.p,/cart/state/v", "actions": "/cmd"}


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("run/log.csv")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def with_next_observations(path):
    """As D4RL stores it: an episode's last state stands only among the next observations."""
    at = np.flatnonzero(~RUN.last)
    arrays = {"observations": RUN.states[at], "next_observations": RUN.states[at + 1]}
    arrays |= {"actions": RUN.actions[at], "terminals": 0.0 * at, "metadata/algorithm": "SAC"}
    write_hdf5(path, arrays | {"infos/qpos": RUN.states[at], "metadata/weights": np.ones((7, 7))})


def matlab_73(path):
    arrays = {"states": RUN.states.T, "actions": RUN.actions.T, "episode": 1.0 * RUN.episode[None]}
    write_hdf5(path, arrays, userblock_size=512)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def json_bag(path):
    with open(path, "wb") as stream:
        writer = Writer(stream)
        writer.start()
        channels = [writer.register_channel(name, "json", 0) for name in ("u", "x", "/episode")]
        for at, (episode, p, v, a) in enumerate(MATRIX.tolist()):
            for channel, content in zip(channels, ([a], [p, v], {"data": episode}), strict=True):
                writer.add_message(channel, at * 10**8, json.dumps(content).encode(), 0)
        writer.finish()


STORED = {
    "gzip": (gzip.compress(TEXT), NAMES),
    "bzip2": (bz2.compress(TEXT), NAMES),
    "xz": (lzma.compress(TEXT), NAMES),
    "zip": (zipped({"a/log.csv": TEXT, "__MACOSX/a/._log.csv": "x", "README.txt": "x"}), NAMES),
    "tar": (tarred(TEXT), NAMES),
    "no header, by name": (saved(np.savetxt, MATRIX), {"columns": "episode,p,v,a", **NAMES}),
    "no header, by number": (
        b"% a cart\n" + saved(np.savetxt, MATRIX, delimiter=";").replace(b".", b","),
        {"states": "2,3", "actions": "4", "episode": "1"},
    ),
    "numbers from 0": (TEXT, {"states": "1,2", "actions": "3", "episode": "0"}),
    "npy": (saved(np.save, np.asfortranarray(MATRIX)), {"columns": "episode,p,v,a", **NAMES}),
    "npy records": (saved(np.save, np.rec.fromarrays(MATRIX.T, names=list(COLUMNS))), NAMES),
    "npz": (saved(np.savez, **D4RL), {}),
    "npz with ends": (saved(np.savez, **PLAIN, episode_ends=np.flatnonzero(RUN.last) + 1), {}),
    "hdf5 with lengths": (lambda path: write_hdf5(path, PLAIN | {"traj_lengths": [20] * 12}), {}),
    "mat": (saved(savemat, COLUMNS, do_compression=True), NAMES),
    "mat struct": (saved(savemat, {"run": COLUMNS, "note": "dry"}), NAMES),
    "mat rows": (saved(savemat, {"x": RUN.states.T, "u": RUN.actions.T, "done": RUN.last}), {}),
    "mat 7.3": (matlab_73, {}),
    "parquet": (lambda path: write_parquet(path, COLUMNS, row_group_size=50), NAMES),
    "parquet in gzip": (gzip.compress(saved(write_parquet, COLUMNS)), NAMES),
    "parquet lists": (
        lambda path: write_parquet(
            path,
            {
                "observation.state": RUN.states.tolist(),
                "action": pa.FixedSizeListArray.from_arrays(RUN.actions[:, 0], 1),
                "episode_index": pa.array(RUN.episode.astype(str)).dictionary_encode(),
                "stamp": (100 * np.arange(len(RUN.step))).astype("datetime64[ms]"),
                "picture": [{"bytes": b"\xff", "path": "a"}] * len(RUN.step),
            },
        ),
        {},
    ),
    "d4rl": (lambda path: write_hdf5(path, D4RL), {}),
    "d4rl with next observations": (with_next_observations, {}),
    "hdf5 columns": (
        lambda path: write_hdf5(path, COLUMNS | {"episode": RUN.episode.astype(str).tolist()}),
        NAMES,
    ),
    "ros 2": (lambda path: write_bag(path, RUN, chunk_size=2000), BAG),
    "ros 2 with lz4": (lambda path: write_bag(path, RUN, compression=CompressionType.LZ4), BAG),
    "json in mcap": (json_bag, {}),
}


def store(folder, form):
    """Write under a name that says nothing of the format."""
    (content, flags), path = STORED[form], folder / "log.dat"
    path.write_bytes(content) if isinstance(content, bytes) else content(path)
    return path, flags


@pytest.mark.parametrize("form", STORED)
def test_every_format_gives_the_same_steps(tmp_path, form):
    path, flags = store(tmp_path, form)
    log, steps = read(path, **flags)
    np.testing.assert_array_equal(steps, RUN.steps())
    assert (log.rows, log.episodes, log.gaps) == (len(RUN.step), 12, 0)


@pytest.mark.parametrize("nested", [False, True])
def test_minari_data_set(tmp_path, nested):
    log, steps = read(write_minari(tmp_path, RUN, nested))
    np.testing.assert_array_equal(steps, RUN.steps())
    assert next(iter(log)).episodes == list(map(str, RUN.episode))


@pytest.mark.parametrize("write", [write_parquet, write_hdf5, savemat])
def test_arrays_cross_blocks(tmp_path, write):
    run = simulate(episodes=BLOCK_ROWS // 20, length=50)
    write(tmp_path / "log.mat", {**run.columns, "done": run.last, "time": run.time})
    np.testing.assert_array_equal(read(tmp_path / "log.mat", **NAMES)[1], run.steps())


def test_three_names_for_three_unnamed_columns(tmp_path):
    np.savetxt(tmp_path / "log.txt", MATRIX[:20, 1:])
    np.testing.assert_array_equal(read(tmp_path / "log.txt", **NAMES)[1], RUN.steps()[:19])


@pytest.mark.parametrize("form", [f for f in STORED if "header" not in f and "numbers" not in f])
def test_cut_off_file_is_refused(tmp_path, form):
    path, flags = store(tmp_path, form)
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size) | 1])
    with pytest.raises(ValueError, match="damaged or cut off"):
        read(path, **flags)


def test_text_that_is_cut_inside_a_state_is_refused(tmp_path):
    text = TEXT.decode()
    whole = text[: text.rindex(",")]
    np.testing.assert_array_equal(read(tmp_path / "log", whole, **NAMES)[1], RUN.steps())
    assert read(tmp_path / "log", text + "11,3.5,0.2", **NAMES)[0].rows == 241
    with pytest.raises(ValueError, match="cut off, as row 241 stops"):
        read(tmp_path / "log", whole[:-15], **NAMES)


@pytest.mark.parametrize(
    "form",
    ["gzip", "bzip2", "xz", "zip", "tar", "npz", "mat", "parquet", "d4rl", "ros 2 with lz4"],
)
def test_expansion_is_limited_in_every_format(tmp_path, monkeypatch, form):
    path, flags = store(tmp_path, form)
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    monkeypatch.setattr(limits, "MOST_EXPANSION", 0)
    with pytest.raises(ValueError, match="expands past the limit"):
        read(path, **flags)


def test_small_files_that_stand_for_gigabytes_are_refused(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("states", (10**11, 2), float, chunks=True)
    (tmp_path / "log.gz").write_bytes(gzip.compress(gzip.compress(b"0\n" * 2**19) * 2000))
    for name in ("log.h5", "log.gz"):
        with pytest.raises(ValueError, match="limit of 256 MiB or 100 times its size"):
            read(tmp_path / name)


@pytest.mark.parametrize("link", ["external", "behind a soft link", "raw", "virtual"])
@pytest.mark.parametrize("group", ["", "episode_0/"])
def test_hdf5_never_reads_another_file(tmp_path, link, group):
    write_hdf5(other := str(tmp_path / "other.h5"), {"states": RUN.states})
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file[group + "actions"], name = RUN.actions, group + "states"
        if link == "raw":
            file.create_dataset(name, RUN.states.shape, float, external=[(other, 0, 10**4)])
        elif link == "virtual":
            layout = h5py.VirtualLayout(RUN.states.shape, float)
            layout[:] = h5py.VirtualSource(other, "states", RUN.states.shape)
            file.create_virtual_dataset(name, layout)
        elif link == "external":
            file[name] = h5py.ExternalLink(other, "states")
        else:
            file["out"], file[name] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/out/states")
    with pytest.raises(ValueError, match="link to another file"):
        read(tmp_path / "log.h5")


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [("parquet", "pyarrow", "parquet"), ("d4rl", "h5py", "hdf5"), ("ros 2", "mcap_ros2", "mcap")],
)
def test_missing_extra_gets_its_install_line(tmp_path, monkeypatch, form, module, extra):
    path, flags = store(tmp_path, form)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"pip install 'wassprop-gym\[{extra}\]'"):
        read(path, **flags)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(D4RL), "a pickle"),
        (saved(np.save, np.array([{}, {}])), "never unpickled"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "must hold one log.*a.csv.*b.csv"),
        (b"ULog\x01\x12\x35\x01", "ulog2csv"),
        (b"#ROSBAG V2.0\n", "ROS 1"),
    ],
    ids=range(5),
)
def test_other_files_are_named(tmp_path, content, message):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "log", states="1")


def test_bag_lists_its_topics_and_fields(tmp_path):
    with pytest.raises(ValueError, match=r"/cart/state\.p.*/cmd\.data\[0\]"):
        read(store(tmp_path, "ros 2")[0], states="/odom")


@pytest.mark.parametrize(
    "form", ["numbers from 0", "no header, by name", "npy", "npy records", "npz", "zip", "mat"]
)
def test_mutated_files_are_read_or_refused(tmp_path, form):
    path, flags = store(tmp_path, form)
    original, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(60):
        data = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            at = int(rng.integers(rng.choice([160, len(data)])))
            data[at : at + rng.integers(3)] = rng.choice([rng.bytes(1), b"9", b",", b"\n", b'"'])
        path.write_bytes(data)
        try:
            assert np.isfinite(read(path, **flags)[1]).all()
        except ValueError as error:
            assert str(error).startswith(str(path))
            refused += 1
    assert refused
