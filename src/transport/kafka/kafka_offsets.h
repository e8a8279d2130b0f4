/* Tracks how far a consumer has read in each of its partitions, and how much of that it may commit.
 *
 * Offsets pass through four stages. They advance in `read` with each message. A snapshot of `read` is stored
 * under a commit ID (see struct commit_ops). When the owner clears that ID, the snapshot becomes `safe`.
 * Finally, `safe` is committed to the broker. */
#pragma once

#include "transport/kafka/kafka_client.h"

struct offsets {
    /* The assigned partitions, each with the next offset to read. That offset is negative until a message of
     * the partition has been read. */
    rd_kafka_topic_partition_list_t *read;
    bool advanced;           /* `read` has changed since the last snapshot */
    struct buffer snapshots; /* copies of `read`, each with its commit ID, oldest first */
    /* The newest snapshot whose commit ID is cleared. It is NULL if there is none, or once it is
     * committed. */
    rd_kafka_topic_partition_list_t *safe;
    bool safe_is_sent;      /* a commit of `safe` is under way */
    size_t pending_commits; /* the commits whose result has not arrived */
};

/* Starts without any partition. */
void offsets_init(struct offsets *offsets);

/* Frees all the lists. To keep `safe`, take it and set the member to NULL first. */
void offsets_free(struct offsets *offsets);

/* Adds the partitions that are not assigned yet. */
void offsets_assign(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions);

/* Removes the partitions. It also drops all snapshots and `safe`, because committing them later would
 * overwrite what the next owner of a partition commits. */
void offsets_revoke(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions);

/* Advances the offset of the message's partition, if that partition is assigned. */
void offsets_note_read(struct offsets *offsets, const rd_kafka_message_t *message);

/* Stores a copy of `read` under `commit_id`. It replaces the newest snapshot if that has the same ID. If
 * memory runs out, nothing is stored, and the next snapshot covers these offsets too. */
void offsets_snapshot(struct offsets *offsets, uint64_t commit_id);

/* Removes the snapshots up to and including `commit_id`, and makes the newest of them `safe`. */
void offsets_mark_safe(struct offsets *offsets, uint64_t commit_id);

/* Starts to commit `safe`, unless there is none or its commit is under way. The result arrives as an event of
 * the client. */
void offsets_commit(struct offsets *offsets, struct kafka_client *client);

/* Records the result of a commit. After a failure, `safe` stays, and offsets_commit sends it again. */
void offsets_committed(struct offsets *offsets, bool ok);

/* Returns how many messages follow those that were read, as of the last fetch. It does not block. */
uint64_t offsets_lag(const struct offsets *offsets, const struct kafka_client *client);
