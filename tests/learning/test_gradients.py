"""The hand-written gradients and optimisers, against torch's own."""

import numpy as np
import pytest
import torch

from musik.algorithms.briee.minimax import Discriminator, Regression
from musik.algorithms.mixture import mixture_slopes
from musik.algorithms.settings import ComposableSettings
from musik.envs.spaces import Spaces
from musik.learning.batch import Context
from musik.learning.decoders.gradient import LinearStarts
from musik.learning.kernels import tensors
from musik.learning.kernels.networks import Heads, minibatches
from musik.learning.objectives.soft import SoftContrast


@pytest.mark.parametrize("head_tanh", [True, False])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.bfloat16, 0.05)])
def test_the_papers_objective_has_autograds_gradients(head_tanh, dtype, error):
    torch.manual_seed(0)
    heads = Heads(3, 8, 20, 5, "cpu")
    heads.hidden_bias.normal_()
    heads.output_bias.normal_()
    rows, actions, shares = torch.randn(64, 8), torch.randint(5, (64,)), torch.rand(64)
    decoder_logits = torch.randn(3, 64, requires_grad=True)

    w1, b1, w2, b2 = weights = [p.clone().requires_grad_() for p in heads.parameters()]
    outputs = w2 @ torch.tanh(w1 @ rows.T + b1) + b2
    f = ((torch.tanh(outputs) if head_tanh else outputs) / 10).softmax(dim=1)
    likelihood = (f[:, actions, range(64)] * decoder_logits.softmax(dim=0)).sum(dim=0)
    expected = torch.autograd.grad(-likelihood.log() @ shares, [*weights, decoder_logits])

    psi, settings = decoder_logits.detach().softmax(dim=0), ComposableSettings(head_tanh=head_tanh)
    own, slope, psi_slope = mixture_slopes(
        heads.forward(rows.to(dtype)), psi, actions, shares, settings
    )
    torch.testing.assert_close(own, likelihood.detach(), rtol=error, atol=0)
    for found, wanted in zip([*heads.backward(slope), psi_slope], expected, strict=True):
        assert (found - wanted).norm() <= error * wanted.norm()
    greedy, _ = heads.export().act(rows.numpy(), np.arange(64) % 3)
    assert list(greedy) == outputs.argmax(dim=1)[np.arange(64) % 3, range(64)].tolist()


@pytest.mark.parametrize(
    ("own", "torchs"),
    [
        (
            lambda p: tensors.Adam(p, 0.05, 0.1),
            lambda p: torch.optim.Adam(p, 0.05, weight_decay=0.1),
        ),
        (lambda p: tensors.Momentum(p, 0.01), lambda p: torch.optim.SGD(p, 0.01, momentum=0.99)),
    ],
)
def test_optimisers_step_as_torchs_do(own, torchs):
    first, second = (torch.linspace(-1, 2, 7).requires_grad_() for _ in range(2))
    ours, theirs = own([first]), torchs([second])
    for _ in range(25):
        ours.minimise(first.sin().sum())
        theirs.zero_grad()
        second.sin().sum().backward()
        theirs.step()
    torch.testing.assert_close(first, second)


def test_adams_steps_grow_during_its_warm_up():
    place, places = torch.zeros(1, requires_grad=True), []
    optimiser = tensors.Adam([place], 1.0, warm_up=4)
    for _ in range(6):
        optimiser.minimise(-place.sum())
        places.append(place.item())
    assert np.diff(places, prepend=0) == pytest.approx([0.25, 0.5, 0.75, 1, 1, 1], abs=1e-4)


def test_weighted_distinct_rows_are_a_batch_drawn_with_replacement():
    context = Context(Spaces(2), 2, np.random.default_rng(0))
    draws = np.random.default_rng(0).integers(100, size=(5, 70))
    for (rows, shares), draw in zip(minibatches(100, 70, 5, context), draws, strict=True):
        found = np.bincount(rows, shares, minlength=100)
        np.testing.assert_allclose(found, np.bincount(draw, minlength=100) / 70, rtol=1e-6)


@pytest.mark.parametrize(("native", "dtype"), [(False, torch.float32), (True, torch.bfloat16)])
def test_precision_is_reduced_only_where_the_hardware_has_it(monkeypatch, native, dtype):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    assert tensors.compute_type("auto", "cpu") == dtype
    assert tensors.compute_type("float32", "cpu") == torch.float32


@pytest.mark.parametrize("temperature", [0.0, 0.5, 1.0])
def test_homers_classifier_descends_as_it_does_under_autograd(temperature):
    def trained(method):
        rng = np.random.default_rng(0)
        context = Context(Spaces(4, shape=(6,)), 3, rng)
        sides = rng.normal(size=(2, 60, 6)).astype(np.float32)
        sides[1, :, 0] = 0  # So the sides differ in rank.
        ended = [torch.zeros(60), torch.tensor(rng.random(60) < 0.2).float()]
        with tensors.session(context):
            decoders = [LinearStarts(rows, [None, None], context) for rows in sides]
            loss = SoftContrast(rng.integers(4, size=60), temperature, context, 2)
            entries = [e for d in decoders for e in d.rates(0.05, 0.01)] + [(loss.table, 0.05, 0.0)]
            batches = (torch.randint(60, (16,)) for _ in range(40))
            getattr(loss, method)(entries, decoders, ended, batches)
        return [entry[0].detach() for entry in entries]

    for by_hand, autograds in zip(trained("descend_linear"), trained("descend"), strict=True):
        torch.testing.assert_close(by_hand, autograds, rtol=1e-3, atol=1e-3)


def test_briees_discriminator_in_bfloat16_is_close_to_that_in_float32():
    torch.manual_seed(0)
    judge, following = Discriminator(2, 34, 256, "cpu"), torch.randn(2, 34, 400)
    slope = following[:, :1]
    single, reduced = (
        [judge.forward(following.to(dtype)), *judge.backward(slope)]
        for dtype in (torch.float32, torch.bfloat16)
    )
    for found, wanted in zip(reduced, single, strict=True):
        assert found.dtype == torch.float32
        assert 0 < (found - wanted).norm() <= 0.05 * wanted.norm()


def test_briees_game_has_autograds_gradients():
    torch.manual_seed(0)
    layers, width, rows, ridge = 2, 5, 40, 0.1
    judge = Discriminator(layers, width, 6, "cpu")
    judge.biases = [torch.randn_like(bias) for bias in judge.biases]
    features, (x, following) = torch.randn(layers, 3, width), torch.randn(2, layers, width, rows)
    taken, repeats = torch.eye(4)[torch.randint(4, (layers, rows))].mT, torch.randint(1, 4, (rows,))
    fit = Regression(features, x, taken, judge.forward(following), repeats.float(), ridge)
    found = [fit.gradient(), *judge.backward(-fit.slope)]

    trained = [p.requires_grad_() for p in (features, *judge.weights, *judge.biases)]
    x, taken, target = (t.repeat_interleave(repeats, dim=2) for t in (x, taken, following))
    for weights, bias in zip(judge.weights, judge.biases, strict=True):
        target = torch.tanh(weights @ target + bias)
    phi = (taken[:, :, None] * (features @ x).softmax(dim=1)[:, None]).flatten(1, 2)
    solution = torch.linalg.solve(phi @ phi.mT + ridge * torch.eye(12), phi @ target.mT).detach()
    loss = ((solution.mT @ phi - target) ** 2).mean(dim=(1, 2))
    torch.testing.assert_close(fit.loss(), loss.detach(), rtol=1e-3, atol=1e-5)
    for own, autograds in zip(found, torch.autograd.grad(loss.sum(), trained), strict=True):
        torch.testing.assert_close(own, autograds, rtol=1e-3, atol=1e-5)
