"""Failing closures and views of an optimizer's state."""

import copy
import io
import itertools

import torch


def failing_on(call, model, failure):
    calls = itertools.count(1)
    return lambda: failure(model()) if next(calls) == call else model()


def without_counter(game):
    state = copy.deepcopy(game.state_dict())
    del state["players"][0]["memory"]["grad_evals"]
    return state


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)
