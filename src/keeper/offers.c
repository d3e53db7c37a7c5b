#include "keeper/offers.h"

struct patience keeper_patience;
