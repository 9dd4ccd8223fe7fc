"""The methods of Elliethy and Sharma (arXiv 1709.06035). `docs/paper.md` maps each equation to its code."""
