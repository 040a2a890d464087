// SPDX-License-Identifier: GPL-2.0
/* Turns the declarations in trace.h into tracepoints. */

#define CREATE_TRACE_POINTS
#include "trace.h"
