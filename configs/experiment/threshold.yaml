# @package _global_
# gfd evaluate: error against threshold, for the paper's five designs.
name: threshold
