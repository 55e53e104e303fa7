"""How good are the points that the loop finds, beside other libraries'?"""
