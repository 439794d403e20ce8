"""xlsim timed beside what a researcher would write instead. Not part of the installed package."""
