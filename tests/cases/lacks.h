// Ends a test program that needs a feature which this processor or kernel does not have.
#pragma once
#include <stdio.h>
#include <stdlib.h>

#define LACKS(feature) (fputs("this machine lacks " feature "\n", stderr), exit(77))
