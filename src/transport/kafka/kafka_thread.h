/* The thread, one for each Kafka client, that makes the library calls that block. It queries the brokers
 * about the topic. At the end, it commits the last offsets and frees the client.
 *
 * Call the kafka_thread functions from the thread of the client's event loop. */
#pragma once

#include "transport/kafka/kafka_client.h"

/* Starts the thread, which begins to query the topic at once. Until kafka_thread_close_client, it writes to
 * the client's eventfd whenever it has an answer. Returns NULL if the thread cannot be started. */
struct kafka_thread *kafka_thread_start(struct kafka_client *client);

/* Has the thread query the topic repeatedly, until a broker answers without an error. */
void kafka_thread_query_topic(struct kafka_thread *thread);

/* Takes the result of the latest query. Returns false if there is no new one. A negative `answer` is an error
 * of the library itself, and means that no broker answered. */
bool kafka_thread_take_answer(struct kafka_thread *thread, rd_kafka_resp_err_t *answer);

/* Gives the client and `offsets`, which may be NULL, to the thread. The thread commits the offsets, and then
 * frees the client and itself. The caller must not use any of them again. */
void kafka_thread_close_client(struct kafka_thread *thread, rd_kafka_topic_partition_list_t *offsets);

/* Leaves the consumer group and frees the client, which may be half built. It blocks, so only the client's
 * thread calls it, unless that thread was never started. It is defined in kafka_client.c. */
void kafka_client_free(struct kafka_client *client);
