"""The measurements behind the manual's figures of speed and accuracy."""
