"""Which ready-made random fields are there?"""
