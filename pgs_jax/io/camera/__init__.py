"""What cameras write: their folders, image files, videos and clocks."""
