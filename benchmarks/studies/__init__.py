"""Do the papers' claims hold here?"""
