"""The journal: a file that records every ask and tell, from which a run resumes."""
