"""Image correlation for one camera. Positions are (x, y) in pixels, y down, whole at pixel centres."""
