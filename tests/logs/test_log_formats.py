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
from pyarrow import feather
from scipy.io import savemat

from tests.cart_logs import (
    NAMES,
    cart_messages,
    read,
    simulate,
    table,
    write_bag,
    write_hdf5,
    write_minari,
    write_parquet,
    write_ros,
    write_ulog,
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
ENDS = np.flatnonzero(RUN.last) + 1
BAG = {"states": "/cart/state.p,/cart/state/v", "actions": "/cmd"}


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(data, kind=tarfile.REGTYPE):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("run/log.csv")
        member.size, member.type, member.linkname = len(data), kind, "other.csv"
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


def matlab_73(path, struct="", **marks):
    arrays = {"states": RUN.states.T, "actions": RUN.actions.T}
    arrays |= marks or {"episode": 1.0 * RUN.episode[None]}
    arrays = {struct + name: array for name, array in arrays.items()}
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


def one_file_of_a_bag(path):
    write_ros(path.parent / "bag", cart_messages(RUN), "SQLITE3")
    (path.parent / "bag" / "bag.db3").rename(path)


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
    "npz with ends": (saved(np.savez, **PLAIN, episode_ends=ENDS), {}),
    "hdf5 with lengths": (lambda path: write_hdf5(path, PLAIN | {"traj_lengths": [20] * 12}), {}),
    "mat": (saved(savemat, COLUMNS, do_compression=True), NAMES),
    "mat struct": (saved(savemat, {"run": COLUMNS, "note": "dry"}), NAMES),
    "mat rows": (saved(savemat, {"x": RUN.states.T, "u": RUN.actions.T, "done": RUN.last}), {}),
    "mat 7.3": (matlab_73, {}),
    "mat 7.3 struct": (
        lambda path: matlab_73(path, "run1/"),
        {"states": "run1.states", "actions": "actions"},
    ),
    "mat 7.3 with ends": (lambda path: matlab_73(path, episode_ends=1.0 * ENDS[None]), {}),
    "mat with ends": (saved(savemat, PLAIN | {"episode_ends": 1.0 * ENDS}), {}),
    "mat struct for each step": (
        saved(savemat, {"s": np.rec.fromarrays(MATRIX.T, names=list(COLUMNS))}),
        NAMES,
    ),
    "npz with last rows": (saved(np.savez, **PLAIN, episode_ends=ENDS - 1), {}),
    "npz with starts": (saved(np.savez, **PLAIN, episode_starts=ENDS - 20), {}),
    "chunks of actions": (
        lambda path: write_parquet(
            path,
            {
                "action": [[[a], [9.0], [9.0]] for a in RUN.actions[:, 0]],
                "observation.state": RUN.states.tolist(),
                "episode_index": RUN.episode,
            },
        ),
        {},
    ),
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
    "ros 1": (lambda path: write_ros(path, cart_messages(RUN), "ros1"), BAG),
    "ros 1 with bz2": (lambda path: write_ros(path, cart_messages(RUN), "ros1", "BZ2"), BAG),
    "ros 1 with lz4": (lambda path: write_ros(path, cart_messages(RUN), "ros1", "LZ4"), BAG),
    "sqlite": (one_file_of_a_bag, BAG),
    "ulog": (lambda path: write_ulog(path, RUN), {"states": "p,cart.v", "actions": "control"}),
    "arrow": (lambda path: feather.write_feather(pa.table(COLUMNS), path), NAMES),
    "zstd": (pa.compress(TEXT, "zstd", asbytes=True), NAMES),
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


@pytest.mark.parametrize("kind", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize("nested", [False, True])
def test_minari_data_set(tmp_path, nested, kind):
    log, steps = read(write_minari(tmp_path, RUN, nested, kind))
    np.testing.assert_array_equal(steps, RUN.steps())
    assert next(iter(log)).episodes == list(map(str, RUN.episode))


@pytest.mark.parametrize("write", [write_parquet, write_hdf5, savemat])
def test_arrays_cross_blocks(tmp_path, write):
    run = simulate(episodes=BLOCK_ROWS // 20, length=50)
    write(tmp_path / "log.mat", {**run.columns, "done": run.last, "time": run.time})
    np.testing.assert_array_equal(read(tmp_path / "log.mat", **NAMES)[1], run.steps())


@pytest.mark.parametrize("labels", [("plant", "motor"), ("", "")])
def test_simulinks_structure_with_time(tmp_path, labels):
    run = simulate(episodes=1, length=60)
    signals = np.empty(2, [("values", object), ("dimensions", object), ("label", object)])
    signals[:] = [(run.states, 2, labels[0]), (run.actions * [1, 2], 2, labels[1])]
    savemat(tmp_path / "log.mat", {"out": {"time": run.time[:, None], "signals": signals}})
    states, actions = labels[0] or "signal1", labels[1] or "signal2"
    steps = read(tmp_path / "log.mat", states=states, actions=f"{actions}[0]")[1]
    np.testing.assert_array_equal(steps, run.steps())
    assert read(tmp_path / "log.mat", states="out.signals.values")[1].shape == (59, 8)


@pytest.mark.parametrize("form", ["parquet", "npz", "widened", "bfloat16"])
def test_half_precision_has_its_own_rounding(tmp_path, form):
    path, halves = tmp_path / "log.npz", RUN.states.astype(np.float16)
    if form == "bfloat16":
        halves = ((RUN.states.astype(np.float32).view(np.uint32) + 0x8000) >> 16 << 16).view("f4")
    columns = dict(
        zip("pv", halves.T.astype("f4" if form == "widened" else halves.dtype), strict=True)
    )
    write_parquet(path, columns) if form == "parquet" else np.savez(path, **columns)
    (rows,) = log = read(path, states="p,v")[0]
    errors = np.abs(rows.states - RUN.states)
    assert (errors <= rows.state_errors).all() and not log.float32
    assert rows.state_errors.max() < 3 * errors.max()


def test_episodes_that_disagree_in_shape_are_named(tmp_path):
    wide = np.c_[RUN.states, RUN.time]
    groups = {
        "demo_0/obs": RUN.states,
        "demo_0/actions": RUN.actions,
        "demo_1/actions": RUN.actions,
    }
    for states, message in [(wide, "'1' has other columns"), (wide[:9, :2], "in '1'.* 240 rows")]:
        write_hdf5(tmp_path / "log", groups | {"demo_1/obs": states})
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "log")
    write_parquet(tmp_path / "log", {"state": [*wide.tolist(), [1.0, 2.0]]})
    with pytest.raises(ValueError, match="row 240: 'state' has 2 entries"):
        read(tmp_path / "log")
    write_hdf5(tmp_path / "log", PLAIN | {"episode_lengths": [19] * 12})
    with pytest.raises(ValueError, match="'episode_lengths' counts 228 rows"):
        read(tmp_path / "log")


def test_names_stay_out_of_queries(tmp_path):
    names = ['p"); DROP TABLE records; --', "v' || {x}", "*"]
    text = table(
        dict(zip(["t", *names], [-RUN.time, *RUN.columns.values()], strict=True)), delimiter="\t"
    )
    steps = read(tmp_path / "it's [a]*.csv", text, states=",".join(names[:2]), actions="*")[1]
    np.testing.assert_array_equal(steps[0, :2], RUN.states[-1])
    one_file_of_a_bag(path := tmp_path / "a?mode=rw#%41.db3")
    np.testing.assert_array_equal(read(path, **BAG)[1], RUN.steps())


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
    [
        *("gzip", "bzip2", "xz", "zstd", "zip", "tar", "npz", "mat", "mat 7.3", "parquet", "arrow"),
        *("d4rl", "ros 2 with lz4", "ros 1 with bz2"),
    ],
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
    piece = gzip.compress(b"0\n" * 2**19) * 200  # within the limit
    (tmp_path / "log.zip").write_bytes(zipped({"a.gz": piece, "b.gz": piece}))
    for name in ("log.h5", "log.gz", "log.zip"):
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
    ("content", "module", "extra"), [(b"\x89MCAP", "rosbags", "ros"), (b"ULog\1", "pyulog", "ulog")]
)
def test_missing_extra_gets_its_install_line(tmp_path, monkeypatch, content, module, extra):
    (tmp_path / "log").write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"pip install 'wassprop-gym\[{extra}\]'"):
        read(tmp_path / "log")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(D4RL), "a pickle"),
        (saved(np.save, np.array([{}, {}])), "never unpickled"),
        (zipped({"README.md": "x"}), "holds no log"),
        (tarred(b"", tarfile.SYMTYPE), "is a link"),
    ],
    ids=range(4),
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
