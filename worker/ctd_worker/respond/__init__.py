"""From the detections topic to a page, a script or a BGP rule."""
