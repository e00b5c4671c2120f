"""Where do the data change abruptly, and how does a mesh or a rule follow that?"""
