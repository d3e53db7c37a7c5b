/* Carries out the channel's requests. It runs on the watcher, so it calls no malloc or callback. */
#ifndef CHANNEL_ANSWER_H
#define CHANNEL_ANSWER_H

#include "channel/protocol.h"

/* Returns the whole reply, whose data the caller gives to meta_free. It is NULL without memory. */
struct encoder answer_request(const struct request *request);

#endif
