"""Checks of the solver and of exported C on other processors, under QEMU."""
