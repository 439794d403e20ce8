"""From channels to beams and powers. One file for each precoder."""
