/* ---- Backward-reachable polytopes, for starts that no tube serves ----
 *
 * From each set an input leads into the one before, for every vertex of the uncertainty and every
 * w. Here xi = x - center, z = (xi, u - center_input), and v in unit balls stands for w.
 */

#define NO_SET (-1)
#define NZ (RMPC_NX + RMPC_NU)
#define NTERMS (NZ + 1 + NBALL_ENTRIES) /* of a row on (z, 1, v) */

static void from_center(const double *x, double *xi)
{
    FOR(i, RMPC_NX) xi[i] = smaller(larger(x[i], -FARTHEST), FARTHEST) - center[i];
}

/* Return the least level whose set holds x, or NO_SET. A state on a limit counts. */
static int level_of(const double *x)
{
    double xi[RMPC_NX];
    from_center(x, xi);
    FOR(i, NSTATE_ROWS) {
        if (!(dot(state_rows + i * RMPC_NX, xi, RMPC_NX) <= 1 + ON_THE_LIMIT)) return NO_SET;
    }
    FOR(level, NSETS) {
        const reachable_set *set = &sets[level];
        int inside = 1;
        FOR(i, set->face_count) inside &= dot(set->faces + i * RMPC_NX, xi, RMPC_NX) <= 1;
        if (inside) return level;
    }
    return NO_SET;
}

/* Return the row that gives the next value of a state, at a vertex of the uncertainty. */
static const double *step_row(int vertex, int state)
{
    return vertex_steps + (vertex * RMPC_NX + state) * NTERMS;
}

/* Return the most that v can add to a row. */
static double most_by_w(const double *row)
{
    const double *block = row + NZ + 1;
    double most = 0;
    FOR(b, NBALLS) {
        most += sqrt(dot(block, block, ball_sizes[b]));
        block += ball_sizes[b];
    }
    return most;
}

/* Give one of the rows on z that keep the limits and lead into a set, and return its bound. */
static double leading_into(const reachable_set *set, int index, double *row)
{
    if (index < NINPUT_ROWS) {
        copy(row, input_rows + index * NZ, NZ);
        return input_bounds[index];
    }
    const int vertex = (index - NINPUT_ROWS) % NVERTICES, face = (index - NINPUT_ROWS) / NVERTICES;
    const int own = face < set->face_count;
    const double *normal = own ? set->faces + face * RMPC_NX
                               : state_rows + (face - set->face_count) * RMPC_NX;
    clear(row, NTERMS);
    FOR(i, RMPC_NX) add_scaled(row, normal[i], step_row(vertex, i), NTERMS);
    return 1 - row[NZ] - most_by_w(row);
}

/* Move the input of z as little as possible, so that it leads into a set. Return 0 on failure. */
static int nearest_input(rmpc_projection *qp, const reachable_set *set, double *z)
{
    double wanted[RMPC_NU], row[NTERMS];
    copy(wanted, z + RMPC_NX, RMPC_NU);
    begin_projection(qp, RMPC_MAX_PIVOTS);
    FOR(round, RMPC_MAX_ROUNDS) {
        double worst = SETS_ACCEPTED - SETS_ASKED;
        int broken = -1;
        FOR(i, NINPUT_ROWS + (set->face_count + NSTATE_ROWS) * NVERTICES) {
            const double bound = leading_into(set, i, row), excess = dot(row, z, NZ) - bound;
            if (isnan(excess)) return 0;
            if (excess > worst) {
                worst = excess;
                broken = i;
            }
        }
        if (broken < 0) return 1;
        const int place = new_row(qp);
        leading_into(set, broken, row);
        FOR(i, RMPC_NU) qp->rows[place][i] = row[RMPC_NX + i] * input_size[i];
        qp->upper[place] = dot(qp->rows[place], qp->v, RMPC_NU) - worst - SETS_ASKED;
        if (!project(qp, SETS_ACCEPTED / 2)) return 0;
        FOR(i, RMPC_NU) z[RMPC_NX + i] = wanted[i] + qp->v[i] * input_size[i];
    }
    return 0;
}

/* Solve a system whose last column is its right side, into that column. Return 0 if singular. */
static int eliminate(double system[RMPC_NX][RMPC_NX + 1])
{
    FOR(j, RMPC_NX) {
        double row[RMPC_NX + 1];
        int pivot = j;
        for (int i = j; i < RMPC_NX; i++) {
            if (fabs(system[i][j]) > fabs(system[pivot][j])) pivot = i;
        }
        if (system[pivot][j] == 0) return 0;
        FOR(k, RMPC_NX + 1) row[k] = system[pivot][k] / system[pivot][j];
        copy(system[pivot], system[j], RMPC_NX + 1);
        FOR(i, RMPC_NX) add_scaled(system[i], -system[i][j], row, RMPC_NX + 1);
        copy(system[j], row, RMPC_NX + 1);
    }
    return 1;
}

/* Write xi as a sum of the corners of the simplex that reproduces it best, and give the same sum of
 * their inputs. This input is certified, and needs no solver. */
static void interpolate(const reachable_set *set, const double *xi, double *u)
{
    double least = (double)INFINITY;
    clear(u, RMPC_NU);
    FOR(simplex, set->simplex_count) {
        const unsigned short *corners = set->simplices + simplex * RMPC_NX;
        double system[RMPC_NX][RMPC_NX + 1], weight[RMPC_NX], missed[RMPC_NX], sum = 0, error = 0;
        FOR(i, RMPC_NX) {
            FOR(j, RMPC_NX) system[i][j] = set->vertices[corners[j] * RMPC_NX + i] / set->size[i];
            system[i][RMPC_NX] = xi[i] / set->size[i];
        }
        if (!eliminate(system)) continue;
        copy(missed, xi, RMPC_NX);
        FOR(j, RMPC_NX) {
            sum += weight[j] = larger(system[j][RMPC_NX], 0);
            add_scaled(missed, -weight[j], set->vertices + corners[j] * RMPC_NX, RMPC_NX);
        }
        FOR(i, RMPC_NX) error = larger(error, fabs(missed[i]) / set->size[i]);
        if (!(error < least) || !isfinite(sum)) continue;
        least = error;
        clear(u, RMPC_NU);
        FOR(j, RMPC_NX) {
            add_scaled(u, weight[j] / larger(sum, 1), set->inputs + corners[j] * RMPC_NU, RMPC_NU);
        }
    }
}

/* Give the input for a state of this level. Outside every set it promises nothing. */
static void input_in_sets(rmpc_projection *qp, const goal *now, int level, double *u)
{
    double z[NZ], *input = z + RMPC_NX;
    from_center(now->y, z);
    product(input, RMPC_NU, &wanted_gain, z);
    if (now->filters) FOR(i, RMPC_NU) input[i] = now->wanted[i] - center_input[i];
    if (level == NO_SET) {
        interpolate(&sets[NSETS - 1], z, input);
    } else if (level > 0) {
        if (!nearest_input(qp, &sets[level - 1], z)) interpolate(&sets[level], z, input);
    } else if (!now->filters || !nearest_input(qp, &sets[0], z)) {
        product(input, RMPC_NU, &invariant_gain, z);
    }
    FOR(i, RMPC_NU) u[i] = center_input[i] + input[i];
}

/* Note what the model allows after this input. */
static void promise(rmpc_state *s, const double *x, const double *u, int level)
{
    double z[NZ];
    from_center(x, z);
    FOR(i, RMPC_NU) z[RMPC_NX + i] = u[i] - center_input[i];
    FOR(vertex, NVERTICES) FOR(i, RMPC_NX) {
        const double *row = step_row(vertex, i);
        const double middle = center[i] + dot(row, z, NZ) + row[NZ], spread = most_by_w(row);
        s->lowest[i] = vertex ? smaller(s->lowest[i], middle - spread) : middle - spread;
        s->highest[i] = vertex ? larger(s->highest[i], middle + spread) : middle + spread;
    }
    s->promised_level = level > 0 ? level - 1 : level;
}

static int breaks_promise(const rmpc_state *s, const double *x)
{
    FOR(i, RMPC_NX) {
        const double size = state_size[i] + fabs(center[i]) + fabs(x[i]);
        const double slack = ON_THE_LIMIT * size + SETS_ROUNDING * fabs(y_op[i]);
        if (x[i] < s->lowest[i] - slack || x[i] > s->highest[i] + slack) return 1;
    }
    if (s->promised_level == NO_SET) return 0;
    const int level = level_of(x);
    return level == NO_SET || level > s->promised_level;
}

static void choose_level(choice *chosen, int outcome, int guaranteed, int level)
{
    chosen->outcome = outcome;
    chosen->guaranteed = guaranteed;
    chosen->level = level;
    chosen->binds = 0;
    chosen->plan = NULL;
}

static void follow_sets(rmpc_state *s, const choice *chosen, const goal *now, double *u)
{
    input_in_sets(&s->work.qp, now, chosen->level, u);
    if (!chosen->guaranteed) clip(u, s->last_input);
    begin_progress(&s->progress, u);
    promise(s, now->y, u, chosen->level);
    show_no_plan(&s->status);
}
