/* The thread that makes a Kafka client's calls that block: it asks the brokers about the topic, and closes
 * the client. */
#pragma once

#include "transport/kafka/kafka_client.h"

/* Until dismissed, it rings the client's bell when it has an answer. NULL without a thread. */
struct kafka_thread *kafka_thread_start(struct kafka_client *client);

/* Asks again and again, until the answer is good. It starts out doing so. */
void kafka_thread_query_topic(struct kafka_thread *thread);

/* False if there is no new answer. The library's own errors, which are negative, mean that no broker gave
 * one. */
bool kafka_thread_take_answer(struct kafka_thread *thread, rd_kafka_resp_err_t *answer);

/* From here on the client is the thread's, which frees it and itself. */
void kafka_thread_close_client(struct kafka_thread *thread, rd_kafka_topic_partition_list_t *offsets);

/* kafka_client.c; it blocks. */
void kafka_client_free(struct kafka_client *client);
