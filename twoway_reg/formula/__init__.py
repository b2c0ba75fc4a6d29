"""From a formula to its treatment coding, its covariate columns, and which slopes vary."""
