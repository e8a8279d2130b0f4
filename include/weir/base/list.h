/* An intrusive, circular, doubly linked list: each item embeds a `struct list` as its node. The head is a
 * node too, and needs list_init. An item's node may start zeroed. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Given a pointer to `member`, yields a pointer to the `type` that contains it. */
#define CONTAINER_OF(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

struct list {
    struct list *previous, *next;
};

static inline void list_init(struct list *head)
{
    head->previous = head->next = head;
}

static inline bool list_empty(const struct list *head)
{
    return head->next == head;
}

/* Returns whether an item's node is in a list. */
static inline bool list_linked(const struct list *node)
{
    return node->next != NULL;
}

/* Takes the node out of its list. It does nothing if the node is in no list. */
static inline void list_remove(struct list *node)
{
    if (!list_linked(node))
        return;
    node->previous->next = node->next;
    node->next->previous = node->previous;
    node->previous = node->next = NULL;
}

/* Puts the node at the end of the list. A node that is already in a list is moved. */
static inline void list_append(struct list *head, struct list *node)
{
    list_remove(node);
    node->previous = head->previous;
    node->next = head;
    // NOLINTNEXTLINE(clang-analyzer-core.NullDereference): it thinks a removed node is still first
    head->previous->next = node;
    head->previous = node;
}

/* Puts the node at the start of the list. A node that is already in a list is moved. */
static inline void list_prepend(struct list *head, struct list *node)
{
    list_remove(node);
    list_append(head->next, node);
}

/* Returns the item that has `node` at `offset`, or NULL if `node` is the head. The macros below use it. */
static inline void *list_item(const struct list *head, struct list *node, size_t offset)
{
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see that a freed item has left its list
    return node == head ? NULL : (char *)node - offset;
}

/* These macros yield NULL if there is no such item. */
#define LIST_FIRST_ITEM(head, type, member) ((type *)list_item(head, (head)->next, offsetof(type, member)))
#define LIST_LAST_ITEM(head, type, member) ((type *)list_item(head, (head)->previous, offsetof(type, member)))
#define LIST_NEXT_ITEM(head, item, type, member) \
    ((type *)list_item(head, (item)->member.next, offsetof(type, member)))

/* Visits the items in order. The loop's body may remove or free `item`, but no other item. */
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarators
#define LIST_EACH(item, head, type, member)                                     \
    for (type *item = LIST_FIRST_ITEM(head, type, member), *item##_next = NULL; \
         item && (item##_next = LIST_NEXT_ITEM(head, item, type, member), true); item = item##_next)
// NOLINTEND(bugprone-macro-parentheses)
