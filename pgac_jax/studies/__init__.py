"""Study files, their folders and their results. The paper is one such study."""
