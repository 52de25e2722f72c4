# @package _global_
defaults:
  - /data: fashion_sample
  - /model: preset
  - /trainer: default
  - /eval: race

experiment: adversarial_training
description: Train a robust classifier against kept perturbations (the default)
recipe: torch_minimax.recipes.experiments.adversarial_training.run

method: single_loop
baselines: ${from_preset:baselines}
epsilon: ${oc.select:data.epsilon,0.1}
norm: linf
worst_class: false
weight_radius: 0.0
seeds: 1
keep: last
average_decay: null

pretrained: null
pretrained_size: ${if_given:${oc.select:data.size,null},false,true}
weights: null
weights_key: null
mean: null
std: null

preset: ${if_given:${pretrained},fine_tuning,${if_given:${weights},fine_tuning,${oc.select:data.preset,generic}}}
epochs: ${from_preset:epochs}
batch_size: ${from_preset:batch_size}
replay: null
loss: ${from_preset:loss}
trades_beta: 6.0
optimizer: ${from_preset:optimizer}
weight_decay: ${from_preset:weight_decay}
lr: ${from_preset:lr}
muon_lr: ${from_preset:muon_lr}
head_lr_factor: 3.0
lr_peak: 0.2
lr_drops: ${from_preset:lr_drops}
epsilon_warmup: ${from_preset:epsilon_warmup}
train_radius: ${from_preset:train_radius}
priority: ${from_preset:priority}
channels_last: ${is_ours:${model._target_}}   # your own network keeps the layout that it comes with
trainer:
  precision: ${from_preset:precision}
augment:
  padding: ${from_preset:padding}
  flip: ${from_preset:flip}
  transform: null

single_loop:
  step: ${from_preset:step}
  dual_steps: 1
  reset: ${from_preset:reset}
  table_dtype: ${from_preset:table_dtype}
  table_on_host: false
class_weights:
  step: 0.01
  floor: 0.3
pgd:
  steps: 10
  step: null
free:
  replays: 4

train_size: ${by_scale:400,null,null}
test_size: ${by_scale:100,null,null}
split: null
held_out: ${by_scale:50,500,1000}
watch_steps: ${by_scale:3,10,20}

presets:
  digits:   # chosen for single_loop, under linf, on MNIST training images that were held out
    model: models.${by_norm:thresholded,deep}
    baselines: [natural]
    epochs: ${by_scale:2,10,100}
    batch_size: 200
    loss: cross_entropy
    optimizer: muon
    weight_decay: 0.02
    lr: 8.0e-3
    muon_lr: 0.06
    lr_drops: null
    epsilon_warmup: 0.1
    train_radius: 1.25
    priority: true
    padding: 1
    flip: false
    step: 0.9
    reset: 0.0
    table_dtype: float32
    precision: auto
  fashion: &fashion   # chosen in the same way on Fashion-MNIST
    model: models.deep
    baselines: [natural]
    epochs: ${by_scale:2,6,100}
    batch_size: 200
    loss: cross_entropy
    optimizer: muon
    weight_decay: 0.04
    lr: 8.0e-3
    muon_lr: 0.06
    lr_drops: null
    epsilon_warmup: 0.1
    train_radius: 1.3
    priority: true
    padding: 0
    flip: false
    step: 0.6
    reset: 0.05
    table_dtype: float32
    precision: auto
  sample:   # the same for 4,500 of its images, on which a network overfits sooner
    <<: *fashion
    model: models.slim
    epochs: ${by_scale:2,12,100}
    batch_size: 100
    weight_decay: 0.1
    lr: 1.2e-2
    muon_lr: 0.08
    train_radius: 1.25
    precision: 32-true
  generic:  # assumes nothing about the images, and is what run folders of format 1 have
    model: models.deep
    baselines: [natural]
    epochs: ${by_scale:2,15,100}
    batch_size: 100
    loss: cross_entropy
    optimizer: adam
    weight_decay: 0.0
    lr: 4.0e-3
    muon_lr: 0.03
    lr_drops: null
    epsilon_warmup: 0.25
    train_radius: 1.1
    priority: false
    padding: 0
    flip: false
    step: 0.4
    reset: 0.05
    table_dtype: float32
    precision: 32-true
  colour:   # cpu: chosen in the same way on CIFAR-10. paper: those of Pang et al. (2021), never run here
    model: models.${by_scale:strided,strided,preact_resnet18}
    baselines: []
    epochs: ${by_scale:2,12,110}
    batch_size: ${by_scale:160,160,128}
    loss: cross_entropy
    optimizer: ${by_scale:muon,muon,sgd}
    weight_decay: ${by_scale:0.03,0.03,5.0e-4}
    lr: ${by_scale:1.5e-2,1.5e-2,0.1}
    muon_lr: 0.05
    lr_drops: ${by_scale:null,null,[0.909,0.955]}
    epsilon_warmup: ${by_scale:0.15,0.15,0.0}
    train_radius: ${by_scale:1.15,1.15,1.0}
    priority: false
    padding: ${by_scale:1,1,4}
    flip: true
    step: 1.25
    reset: 0.05
    table_dtype: float16
    precision: ${by_scale:auto,auto,32-true}
  fine_tuning:  # for a network that is trained already; chosen in the same way, for ResNet-18 on CIFAR-10
    model: ${from_preset:model,${oc.select:data.preset,generic}}
    baselines: []
    epochs: ${by_scale:2,5,20}
    batch_size: 32
    loss: cross_entropy
    optimizer: adam
    weight_decay: 0.0
    lr: 3.0e-3
    muon_lr: 0.03
    lr_drops: null
    epsilon_warmup: 0.25
    train_radius: 1.0
    priority: false
    padding: 0
    flip: false
    step: 0.75
    reset: 0.05
    table_dtype: float16
    precision: auto
  # Older names of fashion and generic. A value that is given here replaces theirs.
  clothes: &same
    {model: same, baselines: same, epochs: same, batch_size: same, loss: same, optimizer: same, weight_decay: same,
     lr: same, lr_drops: same, epsilon_warmup: same, train_radius: same, padding: same, flip: same, step: same,
     reset: same, table_dtype: same, precision: same, muon_lr: same, priority: same}
  grey: *same
