"""The row-action solver. Its only public name is :func:`sktkaczmarz.solve`."""
