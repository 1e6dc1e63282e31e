/* A whole block of chains, LANES at a time: the passes that are needed, and the sums. */

#define SCORE_BATCH 31 /* odd, so that rows fall on different sets of the cache */

static Status run_chains(const ChainJob *job, Stop stop) {
    Workspace space = {.stop = stop};
    idx cells = job->k_cells, waiting = 0;
    bool scored = job->scores || job->score;
    Pass pass = new_pass(job, &space);
    Sweep sweep = job->information ? new_sweep(job, &space) : (Sweep){0};
    vec *score = vectors(&space, cells), *rooted = vectors(&space, cells * SCORE_BATCH);

    for (idx chain = 0; chain < job->k_chains && space.status == DONE; chain += LANES) {
        idx count = least(LANES, job->k_chains - chain);
        store(job->loglike + chain, forward_pass(&pass, chain), count);
        if (space.status == DONE && (scored || job->future)) backward_pass(&pass, scored);
        if (space.status != DONE || !scored) continue;
        vec weight = load(job->weights + chain, count), root = ZERO;
        EACH(lane, count) root[lane] = weight[lane] == 1 ? 1 : sqrt(weight[lane]);
        EACH(c, cells) {
            vec own = pass.scores[c] = choose(weight > 0.0, pass.scores[c], ZERO);
            if (job->scores) store(job->scores + c * job->k_chains + chain, own, count);
            score[c] += weight * own;
            rooted[c * SCORE_BATCH + waiting] = root * own;
        }
        if (job->outer && (++waiting == SCORE_BATCH || chain + LANES >= job->k_chains)) {
            add_products(job->outer, rooted, cells, rooted, cells, waiting, SCORE_BATCH, true);
            must_stop(&space, cells * cells * waiting / 2);
            waiting = 0;
        }
        if (job->information) information_sweep(&sweep, &pass, weight);
        if (job->own_rows) EACH(i, job->k_varying * cells) {
            store(job->own_rows + i * job->k_chains + chain, sweep.own_rows[i], count);
            sweep.own_rows[i] = ZERO;
        }
    }
    if (space.status != DONE) return release(&space);

    if (job->information) EACH(i, 2) multiply_waiting(&sweep, sweep.sides + i, cells);
    EACH(c, cells) {
        if (job->score) job->score[c] = total(score[c]);
        if (job->slope) job->slope[c] = total(sweep.applied[c]);
        if (job->outer) EACH(d, c + 1) {
            idx below = c * cells + d, above = d * cells + c;
            job->outer[above] = job->outer[below];
            if (!job->information) continue;
            job->information[below] = job->outer[below] - sweep.half[below] - sweep.half[above];
            job->information[above] = job->information[below];
        }
    }
    return release(&space);
}
