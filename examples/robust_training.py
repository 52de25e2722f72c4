"""Adversarial training of your own model in a plain loop, at two passes a batch."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_minimax as tm

torch.manual_seed(0)
# One feature is noisy but robust. The other twenty predict the label well, and flip under attack.
labels = torch.randint(2, (1000,))
signs = 2.0 * labels.unsqueeze(1) - 1
inputs = torch.cat([0.3 * signs + 0.1 * torch.randn(1000, 1), 0.05 * signs + 0.02 * torch.randn(1000, 20)], dim=1)
inputs = (0.5 + inputs).clamp(0, 1)
# The adversary keeps one perturbation per example, so each batch must say which examples it holds.
loader = DataLoader(TensorDataset(torch.arange(800), inputs[:800], labels[:800]), batch_size=50, shuffle=True)

model = nn.Sequential(nn.Linear(21, 32), nn.ReLU(), nn.Linear(32, 2))
adversary = tm.PerturbationPlayer(num_examples=800, shape=(21,), epsilon=0.1)
game = tm.AdversarialGDA(model.parameters(), adversary, lr=1e-2, base=torch.optim.Adam)

for _ in range(20):
    for indices, batch, answers in loader:
        perturbed = adversary.visit(indices, batch)
        game.step(lambda: nn.functional.cross_entropy(model(perturbed), answers))

evaluation = tm.evaluate(model, (inputs[800:], labels[800:]), epsilon=0.1, attacks="race")
print(evaluation)
assert evaluation.robust_accuracy > 0.9
