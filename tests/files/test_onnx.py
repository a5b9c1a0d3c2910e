"""`load_onnx` against onnxruntime, on exports and on graphs built node by node."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import nn

import wassprop_gym as wp
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import trace

RNG = np.random.default_rng(0)


def weights(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def write(
    path, nodes, shape=(1, 4), opset=18, as_inputs=False, result=TensorProto.FLOAT, **tensors
):
    """Save nodes `(operator, inputs, output, attributes)` that lead from x to y."""
    stored = [numpy_helper.from_array(np.asarray(value), name) for name, value in tensors.items()]
    inputs = [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)]
    if as_inputs:
        inputs += [helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in stored]
    made = [
        helper.make_node(op, a.split(), b if type(b) is list else b.split(), **keys)
        for op, a, b, keys in nodes
    ]
    graph = helper.make_graph(
        made, "g", inputs, [helper.make_tensor_value_info("y", result, None)], stored
    )
    opsets = [helper.make_opsetid("", opset)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=9), path)
    return path


def export(module, path, *sizes, **options):
    with warnings.catch_warnings(action="ignore"):
        examples = tuple(torch.zeros(1, size) for size in sizes)
        torch.onnx.export(module.eval(), examples, path, **{"dynamo": False, **options})
    return path


def assert_agrees(path):
    """Both the function and its traced graph give onnxruntime's first output."""
    session, function = onnxruntime.InferenceSession(path), wp.load_onnx(path)
    points, expected = 2 * weights(40, function.input_size), []
    for point in points:
        feed, start = {}, 0
        for entry in session.get_inputs():
            shape = [size if isinstance(size, int) else 1 for size in entry.shape]
            feed[entry.name] = point[start : start + np.prod(shape)].reshape(shape)
            start += np.prod(shape)
        expected.append(session.run(None, feed)[0].ravel())
    assert np.ptp(expected, axis=0).max() > 0
    np.testing.assert_allclose(function(points), expected, rtol=1e-4, atol=2e-5)
    traced = evaluate(trace(function, function.input_size), points)
    np.testing.assert_allclose(traced, expected, rtol=1e-4, atol=2e-5)


LAYERS = [
    *(nn.ReLU(), nn.LeakyReLU(0.2), nn.LeakyReLU(1.5), nn.PReLU(), nn.ELU(0.7), nn.SELU()),
    *(nn.CELU(0.5), nn.Tanh(), nn.Sigmoid(), nn.Softplus(), nn.Softsign(), nn.SiLU(), nn.Mish()),
    *(nn.Hardtanh(), nn.ReLU6(), nn.Hardsigmoid(), nn.Hardswish(), nn.GELU("tanh"), nn.Dropout()),
    *(nn.Softmax(-1), nn.LogSoftmax(-1), nn.LayerNorm(5), nn.BatchNorm1d(5), nn.Flatten()),
]


@pytest.mark.parametrize("opset", [12, 20])
@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_pytorch_layers(tmp_path, layer, opset):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 5), layer, nn.Linear(5, 2, bias=False))
    assert_agrees(export(network, tmp_path / "m.onnx", 3, opset_version=opset))


class Plant(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 4)

    def forward(self, x, u):
        features = torch.cat(
            [x[:, 1:], torch.sin(x[:, 0]).unsqueeze(1), u.clamp(-1, 1), x[:, :1]], 1
        )
        gain, shift = self.layer(features.view(x.shape[0], -1)).chunk(2, dim=1)
        return x + 0.1 * torch.tanh(gain) * shift / 2 - x.sum(1, keepdim=True) ** 2


def test_a_plant_with_two_inputs_and_a_free_batch_is_a_system(tmp_path):
    axes = {"input_names": ["x", "u"], "dynamic_axes": {"x": {0: "n"}, "u": {0: "n"}}}
    path = export(plant := Plant(), tmp_path / "m.onnx", 2, 1, **axes)
    assert_agrees(path)
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-4), 0)
    system = wp.System(wp.load_onnx(path), noise, action_dim=1)
    expected = plant(torch.tensor([[0.3, -0.2]]), torch.tensor([[2.0]])).detach()[0]
    np.testing.assert_allclose(system([0.3, -0.2], [2.0]), expected, atol=1e-6)


class Deterministic(nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)


@pytest.mark.parametrize(
    ("algorithm", "task", "dynamo"),
    [
        ("PPO", "Pendulum-v1", False),
        ("PPO", "Acrobot-v1", False),
        ("SAC", "Pendulum-v1", False),
        ("DQN", "Acrobot-v1", False),
        pytest.param("DQN", "Acrobot-v1", True, marks=pytest.mark.slow),
    ],
)
def test_stable_baselines_policies(tmp_path, algorithm, task, dynamo):
    import stable_baselines3

    env, options = gym.make(task), {} if algorithm == "PPO" else {"buffer_size": 1}
    kind = getattr(stable_baselines3, algorithm)
    policy = kind("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [16, 16]}, **options).policy
    size = env.observation_space.shape[0]
    assert_agrees(export(Deterministic(policy), tmp_path / "m.onnx", size, dynamo=dynamo))


def test_a_controller_of_convolutions_with_its_weights_among_the_inputs(tmp_path):
    nodes = [
        ("Sub", "x mean", "a", {}),
        ("Conv", "a w1 b1", "b", {"kernel_shape": [1, 4], "pads": [0] * 4, "strides": [1, 1]}),
        ("Relu", "b", "c", {}),
        ("Conv", "c w2", "d", {"auto_pad": "SAME_UPPER"}),
        ("Flatten", "d", "e", {}),
        ("Gemm", "e w3 b3", "f", {"alpha": 0.5, "beta": 2.0}),
        ("Reshape", "f flat", "g", {}),
        ("MatMul", "g w4", "h", {}),
        ("Add", "h b3", "y", {}),
    ]
    tensors = dict(mean=weights(1, 1, 1, 4), w1=weights(6, 1, 1, 4), b1=weights(6), flat=[0, -1])
    tensors |= dict(w2=weights(3, 6, 1, 1), w3=weights(3, 2), b3=weights(2), w4=weights(2, 2))
    assert_agrees(write(tmp_path / "m.onnx", nodes, ("N", 1, 1, 4), 8, True, **tensors))


def test_an_old_softmax_runs_over_all_later_axes(tmp_path):
    assert_agrees(write(tmp_path / "m.onnx", [("Softmax", "x", "y", {})], (1, 2, 3), 11))


@pytest.mark.parametrize("last", [0, 1])
def test_argmax_breaks_ties_as_onnxruntime_does(tmp_path, last):
    nodes = [("Relu", "x", "a", {}), ("ArgMax", "a", "y", {"axis": 1, "select_last_index": last})]
    assert_agrees(write(tmp_path / "m.onnx", nodes, (1, 3), result=TensorProto.INT64))


class Masked(nn.Module):
    def __init__(self, fill, mask, choice):
        super().__init__()
        self.layer, self.fill, self.mask, self.choice = nn.Linear(3, 4), fill, mask, choice

    def forward(self, x):
        first = torch.tensor([True, False, False, False])
        mask = first & (x[:, :1] > 0) if self.mask == "by state" else first
        logits = self.layer(x)
        if self.mask == "added":
            return self.choice(logits + torch.zeros(4).masked_fill(mask, self.fill))
        return self.choice(logits.masked_fill(mask, self.fill))


CHOICES = {
    "argmax": lambda logits: logits.argmax(-1),
    "argmin": lambda logits: (-logits).argmin(1),
    "categorical": lambda logits: (logits - logits.logsumexp(-1, True)).softmax(-1).argmax(1),
    "chances": lambda logits: logits.softmax(-1),
    "table": lambda logits: torch.tensor([[3.0, 1], [-1, 0], [0, 2], [7, 5]])[logits.argmax(-1)],
}


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("mask", ["fixed", "by state", "added"])
@pytest.mark.parametrize("fill", [-np.inf, -3e38])
def test_masked_logits(tmp_path, fill, mask, choice):
    torch.manual_seed(0)
    assert_agrees(export(Masked(fill, mask, CHOICES[choice]), tmp_path / "m.onnx", 3))


@pytest.mark.parametrize("step", [-2, -1, 1, 3])
def test_slices_from_and_to_anywhere(tmp_path, step):
    places = [-(2**63), -9, -5, -4, -1, 0, 2, 4, 9, 2**31 - 1, 2**63 - 1]
    pairs = list(itertools.product(range(len(places)), repeat=2))
    nodes = [("Slice", f"x p{i} p{j} axis step", f"s{i}_{j}", {}) for i, j in pairs]
    nodes.append(("Concat", " ".join(node[2] for node in nodes), "y", {"axis": 1}))
    tensors = {f"p{at}": [place] for at, place in enumerate(places)}
    assert_agrees(write(tmp_path / "m.onnx", nodes, axis=[1], step=[step], **tensors))


@pytest.mark.parametrize(
    "node",
    [
        ("ReduceMean", "n axis"),
        ("ReduceL2", "n axis"),
        ("Div", "n two"),
        ("Pow", "n axis"),
        ("Pow", "squares half"),
    ],
)
def test_arithmetic_on_integers_truncates(tmp_path, node):
    nodes = [(*node, "a", {}), ("Cast", "a", "b", {"to": 1}), ("Mul", "x b", "y", {})]
    tensors = dict(n=[[-7, 2], [3, 4], [-1, -2]], squares=[[7, 3]], two=[2], axis=[-1])
    assert_agrees(write(tmp_path / "m.onnx", nodes, (3, 2), half=np.float32([0.5]), **tensors))


def test_an_index_that_is_divided_is_never_traced_as_a_fraction(tmp_path):
    nodes = [("ArgMax", "x", "a", {"axis": 1}), ("Div", "a two", "y", {})]
    function = wp.load_onnx(write(tmp_path / "m.onnx", nodes, result=TensorProto.INT64, two=[2]))
    assert function(np.eye(4)).ravel().tolist() == [0, 0, 1, 1]
    with pytest.raises(wp.TracingError, match="int64"):
        trace(function, 4)


@pytest.mark.parametrize("outputs", [["a", "mean", "inverse"], ["a", "", "inverse"]])
def test_layer_normalization_with_its_optional_outputs(tmp_path, outputs):
    nodes = [("LayerNormalization", "x w", outputs, {}), ("Sum", " ".join(outputs), "y", {})]
    assert_agrees(write(tmp_path / "m.onnx", nodes, w=weights(4)))


@pytest.mark.parametrize(
    ("shape", "turned"), [((4,), 0), ((4,), 1), ((2, 3, 4), 0), ((2, 4, 3), 1)]
)
def test_gemm_of_any_rank(tmp_path, shape, turned):
    """The reference is NumPy, as onnxruntime does not yet run opset 29."""
    w, b, x = weights(4, 5), weights(5), weights(*shape)
    path = write(
        tmp_path / "m.onnx", [("Gemm", "x w b", "y", {"transA": turned})], shape, 29, w=w, b=b
    )
    expected = (x.mT if turned and x.ndim > 1 else x) @ w + b
    np.testing.assert_allclose(wp.load_onnx(path)(x.ravel()), expected.ravel(), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scaler", ["StandardScaler", "MinMaxScaler", "RobustScaler"])
@pytest.mark.parametrize("model", ["MLPRegressor", "MLPClassifier", "Ridge"])
def test_scikit_learn_pipelines(tmp_path, scaler, model):
    from skl2onnx import to_onnx
    from sklearn import linear_model, neural_network, pipeline, preprocessing

    points = 3 + 2 * weights(60, 3)
    targets = 5 * points.argmax(axis=1) if model == "MLPClassifier" else np.sin(points[:, :2])
    last = (
        linear_model.Ridge()
        if model == "Ridge"
        else getattr(neural_network, model)(hidden_layer_sizes=(8,), max_iter=30, random_state=0)
    )
    fitted = pipeline.make_pipeline(getattr(preprocessing, scaler)(), last).fit(points, targets)
    onnx.save(to_onnx(fitted, points[:1]), tmp_path / "m.onnx")
    function, expected = wp.load_onnx(tmp_path / "m.onnx"), fitted.predict(points).reshape(60, -1)
    np.testing.assert_allclose(function(points), expected, atol=1e-4)
    np.testing.assert_allclose(evaluate(trace(function, 3), points), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("node", "message"),
    [
        (("LSTM", "x w", "y", {}), "unsupported operator.* LSTM"),
        (("Relu", "x", "y", {"domain": "my.code"}), "my.code.Relu"),
        (("RandomNormalLike", "x", "y", {}), "deterministic policy"),
        (("Conv", "x w", "y", {}), "Conv that makes 'y'.*only as a dense layer"),
        (("Add", "x x", "y", {"axis": 0}), "Add that makes 'y': its attribute 'axis' is not"),
        (("Relu", "x", "z y", {}), "Relu that makes 'z': only 1 of its outputs"),
        (("Gemm", "x", "y", {}), "Gemm that makes 'y': its inputs do not fit"),
        (("MatMul", "x w", "y", {}), "MatMul that makes 'y'"),
        (("Relu", "nothing", "y", {}), "nothing"),
        (("Relu", "x", "z", {}), "no node makes the output"),
        (("Cast", "x", "y", {"to": TensorProto.FLOAT16}), "only casts to"),
        (("ConstantOfShape", "huge", "y", {}), "above the limit"),
    ],
)
def test_what_cannot_be_run_is_named(tmp_path, node, message):
    path = write(tmp_path / "m.onnx", [node], (1, 1, 4), w=weights(1, 1, 2), huge=[10**6] * 2)
    with pytest.raises(ValueError, match=message):
        wp.load_onnx(path)


def test_damaged_files_and_wrong_calls(tmp_path):
    path = write(tmp_path / "m.onnx", [("MatMul", "x w", "y", {})], w=weights(4, 2))
    with pytest.raises(ValueError, match="takes 4 numbers"):
        wp.load_onnx(path)([1.0, 2.0])
    with pytest.raises(ValueError, match="no output 'z'"):
        wp.load_onnx(path, output="z")
    content = path.read_bytes()
    for damaged in (b"", b"version https://git-lfs", content[:-9], content[:40]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"m\.onnx: not an ONNX model"):
            wp.load_onnx(path)
    with pytest.raises(ValueError, match="'w': it contains NaN"):
        wp.load_onnx(write(path, [("MatMul", "x w", "y", {})], w=weights(4, 2) * np.nan))


def test_external_data_is_read_only_inside_the_folder(tmp_path):
    (folder := tmp_path / "model").mkdir()
    path = write(folder / "m.onnx", [("MatMul", "x w", "y", {})], w=weights(4, 2))
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="w", size_threshold=0)
    assert_agrees(path)
    outside = (folder / "w").rename(tmp_path / "w")
    (folder / "link").symlink_to(outside)
    (folder / "short").write_bytes(outside.read_bytes()[:-1])
    model = onnx.load(path, load_external_data=False)
    refusals = dict.fromkeys(["../w", str(outside), "link"], "outside the model's folder")
    for location, message in (refusals | {"w": "is missing", "short": "is cut off"}).items():
        model.graph.initializer[0].external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        with pytest.raises(ValueError, match=message):
            wp.load_onnx(path)
