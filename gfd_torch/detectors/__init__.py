from gfd_torch.detectors.descent import *
