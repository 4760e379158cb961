"""Align a batch of images and split each into a clean image and its sparse errors."""
